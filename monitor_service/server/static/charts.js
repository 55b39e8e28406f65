// Puts the server's charts into SVG. Every number, range and tick is the server's.

const TOP = 8, RIGHT = 14, BOTTOM = 42;
const DIGIT_WIDTH = 6.6;

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** The pieces of one of our own phrases, with the Λ of R_Λ lowered by `lower`. */
export function subscripted(text, lower) {
  return text.split(/(?<=R)_(Λ)/).map((piece, index) => (index % 2 ? lower(piece) : piece));
}

function scale(axis, from, to) {
  const warp = axis.log ? Math.log : (value) => value;
  const low = warp(axis.low), span = warp(axis.high) - low;
  return (value) => Math.round(10 * (from + ((warp(value) - low) / span) * (to - from))) / 10;
}

function drawMark({ shape, role, colour }, paths) {
  const stamp = {
    dots: "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0 -7 0",
    cross: "m-6 0h12m-6 -6v12",
    limits: "m-4 -3h8l-4 7z",
  }[shape];
  const pieces = stamp ? paths.flat().map((point) => `M${point}${stamp}`) : paths.map((path) => `M${path.join("L")}`);
  return svg("path", { class: `mark ${shape} ${role}`, ...(colour && { color: colour }), d: pieces.join("") });
}

export function drawKey(mark) {
  const path = {
    area: [[2, 2], [20, 2], [20, 12], [2, 12], [2, 2]],
    dots: [[11, 7]],
    cross: [[11, 7]],
    limits: [[11, 7]],
  }[mark.shape] ?? [[1, 7], [21, 7]];
  return svg("svg", { width: 22, height: 14, "aria-hidden": true }, drawMark(mark, [path]));
}

/** Drawn at its size in pixels and never scaled, so that text is as large on a phone as on a laptop. */
export function drawChart(chart, width, height) {
  const left = 32 + DIGIT_WIDTH * Math.max(2, ...chart.y.ticks.map(([, text]) => text.length));
  const right = width - RIGHT, bottom = height - BOTTOM;
  const x = scale(chart.x, left, right), y = scale(chart.y, bottom, TOP);
  const frame = { x: left, y: TOP, width: right - left, height: bottom - TOP };
  const lower = (piece) => svg("tspan", { dy: 3, class: "sub" }, piece);
  const label = (axis, place) => svg("text", { class: "label", ...place }, ...subscripted(axis.label, lower));
  const grid = (d) => svg("path", { class: "grid", d });

  const longest = DIGIT_WIDTH * Math.max(...chart.x.ticks.map(([, text]) => text.length));
  const crowded = (longest + 4) * chart.x.ticks.length > frame.width;
  const beneathFirst = [...chart.marks].sort((a, b) => (b.role === "aside") - (a.role === "aside"));
  return svg(
    "svg",
    { width, height, role: "img", "aria-label": `${chart.title}. ${chart.caption}` },
    ...chart.x.ticks.flatMap(([at, text], index) => [
      grid(`M${x(at)} ${TOP}V${bottom}`),
      svg("text", { class: "tick", x: x(at), y: bottom + 17 }, crowded && index % 2 ? "" : text),
    ]),
    ...chart.y.ticks.flatMap(([at, text]) => [
      grid(`M${left} ${y(at)}H${right}`),
      svg("text", { class: "tick up", x: left - 6, y: y(at) + 4 }, text),
    ]),
    svg("rect", { class: "frame", ...frame }),
    label(chart.x, { x: (left + right) / 2, y: height - 5 }),
    label(chart.y, { transform: `translate(13 ${(TOP + bottom) / 2}) rotate(-90)` }),
    // An inner <svg> clips what runs off the axes.
    svg(
      "svg",
      { ...frame, viewBox: Object.values(frame).join(" ") },
      ...beneathFirst.map((mark) => drawMark(mark, mark.paths.map((path) => path.map(([u, v]) => [x(u), y(v)])))),
    ),
  );
}
