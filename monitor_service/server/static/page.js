// Polls the monitor and shows its answer. Strings reach the document as text nodes only.

import { drawChart, drawKey, subscripted } from "./charts.js";

const RUN_POLL_MS = 1000, LIST_POLL_MS = 2000, PATIENCE_MS = 8000;

const asked = new URLSearchParams(location.search);
const runName = asked.get("run"), after = asked.get("after") ?? "";
const [main, notice, link] = ["main", "#notice", "#link"].map((selector) => document.querySelector(selector));
let shown = null, heardAt = null;

function html(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

const phrase = (text) => subscripted(text, (piece) => html("sub", "", piece));
const when = (moment) => new Date(moment).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

function anchor(text, query) {
  return Object.assign(html("a", "", text), { href: query ? `?${new URLSearchParams(query)}` : "./" });
}

function rows(pairs, terms = {}, typeset = (text) => [text]) {
  const term = (name) => Object.hasOwn(terms, name) && html("dd", "term", terms[name]);
  const row = ([name, text]) => [html("dt", "", ...typeset(name)), html("dd", "", text), term(name)];
  return html("dl", "", ...pairs.flatMap(row));
}

function card(title, ...children) {
  return html("section", "card", html("h2", "", title), ...children);
}

function listView({ runs, next }) {
  const heads = ["Run", "State", "Events", "Reading", "Depth", "Last event"];
  const row = (run) => html(
    "tr", run.tone,
    html("td", "", anchor(run.name, { run: run.name }), run.kind === "ensemble" && html("small", "", "ensemble")),
    html("td", "", html("span", "state", run.state), ...run.warnings.map(([code]) => html("small", "", code))),
    html("td", "", run.events),
    html("td", "", ...phrase(run.gauge)),
    html("td", "", run.depth, run.advice && html("small", "", run.advice)),
    html("td", "", run.last_event_at && when(run.last_event_at)),
  );
  const head = html("thead", "", html("tr", "", ...heads.map((text) => html("th", "", text))));
  const none = after ? "There are no more runs." : "There are no runs yet. One appears here as its sampler starts.";
  return [
    html("h1", "", "Runs"),
    html("section", "card", runs.length ? html("table", "", head, html("tbody", "", ...runs.map(row))) : none),
    html("nav", "", after && anchor("First page"), next && anchor("Next page", { after: next })),
  ];
}

function chartCard(chart, width) {
  if (!chart.x) return card(chart.title, html("p", "empty", chart.caption));
  const key = (mark) => html("li", "", drawKey(mark), html("span", "", ...phrase(mark.label)));
  return card(
    chart.title,
    drawChart(chart, width, Math.round(Math.min(280, Math.max(230, 0.75 * width)))),
    html("ul", "legend", ...chart.marks.filter((mark) => mark.label).map(key)),
    html("p", "caption", chart.caption),
  );
}

function runView(run) {
  const last = run.last_event_at ? [["Last event", when(run.last_event_at)]] : [];
  const warning = ([code, message]) => html("p", "warning", html("b", "", code), " ", message);
  const grid = `charts of-${run.charts.length}`, width = chartWidth(grid);
  return [
    html("h1", "", run.name),
    html(
      "section", `card verdict ${run.tone}`,
      html("p", "sentence", run.sentence),
      rows([...run.progress, ...last], run.terms),
      ...run.warnings.map(warning),
    ),
    html("div", grid, ...run.charts.map((chart) => chartCard(chart, width))),
    html(
      "div", "facts",
      card("Estimates", rows(run.checkpoint, run.terms, phrase)),
      card("Settings", rows(run.settings), ...(run.tags.length ? [html("h2", "", "Tags"), rows(run.tags)] : [])),
    ),
  ];
}

/** The style sheet decides the columns, so an empty one is laid out and measured. */
function chartWidth(grid) {
  const inside = html("div"), probe = html("div", grid, html("section", "card", inside));
  main.append(probe);
  const width = inside.clientWidth;
  probe.remove();
  return width;
}

/** Replaces only what differs, so that an update leaves a selection, the focus and a half-made click alone. */
function patch(parent, children) {
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) patch(old, [...child.childNodes]);
    else old.replaceWith(child);
  });
}

function render() {
  if (shown) patch(main, runName === null ? listView(shown) : runView(shown));
}

function report(state, trouble = "") {
  link.textContent = state;
  if (notice.textContent !== trouble) notice.textContent = trouble;
  notice.hidden = !trouble;
  document.body.className = trouble ? "stale" : "live";
  document.title = [trouble ? state : shown?.state, runName, "gibbs-monitor"].filter(Boolean).join(" · ");
}

async function ask() {
  const route = runName === null
    ? `api/runs?${new URLSearchParams({ after })}`
    : `api/run?${new URLSearchParams({ name: runName, seen: shown?.version ?? "" })}`;
  // Not the document's own URL, which may hold a password: fetch refuses those.
  const url = new URL(route, location.origin + location.pathname);
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const ours = response.ok || response.headers.get("Content-Type")?.startsWith("text/plain");
    // Any other refusal is from a proxy that has lost the monitor.
    return ours ? { status: response.status, text: await response.text() } : {};
  } catch {
    return {};
  }
}

async function poll() {
  const { status, text } = await ask();
  const age = shown ? ` What is shown is from ${when(heardAt)}.` : "";
  if (status === 200 || status === 204) {
    heardAt = Date.now();
    if (status === 200) {
      shown = JSON.parse(text);
      render();
    }
    report("Live");
  } else if (status === 404) {
    report(...(shown ? ["Deleted", `This run has been deleted.${age}`] : ["No run", `There is no run “${runName}”.`]));
  } else if (status === 401) {
    report("Refused", `The monitor no longer takes this token. Reload the page to give another.${age}`);
    return false;
  } else if (status) {
    report("Waiting", `The monitor says: ${text.trim()}.${age}`);
  } else {
    report("Offline", `Lost the monitor; trying again.${age}`);
  }
  return true;
}

addEventListener("resize", render);
const next = (target, event) => new Promise((resolve) => target.addEventListener(event, resolve, { once: true }));
while (await poll()) {
  await new Promise((resolve) => setTimeout(resolve, runName === null ? LIST_POLL_MS : RUN_POLL_MS));
  if (document.hidden) await next(document, "visibilitychange");
}
