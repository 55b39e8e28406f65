// Finds the depth and the temperature of one spin, from a hot and a cold start: node starts.js [HOST:PORT] [RUN]
import { call, main, name, normal } from "./monitor.js";

const beta = 1, sigmaE = 0.5, center = (-beta * sigmaE ** 2) / 2;
const config = {
  beta, sigmaE, rate: "RATE_METROPOLIS", goal: "GOAL_TEMPERATURE", baseDepth: 2,
  starts: [{ name: "hot", energy: 0 }, { name: "cold", energy: -1 }],
};

// Each shot is a group. The spin's energy is +1 or -1, and it tries a flip in half of the steps.
function shots(count, start, depth) {
  const groups = { omega: [], step: [], size: [], depth: [], shots: [], start: [], energy: [] };
  for (let shot = 0; shot < count; shot++) {
    let energy = start === "hot" && Math.random() < 0.5 ? 1 : -1, size = 0;
    for (let step = 1; step <= depth; step++) {
      const omega = -2 * energy + sigmaE * normal();
      if (2 * Math.random() > Math.exp(-beta * Math.max(omega - center, 0))) continue;
      groups.omega.push(omega);
      groups.step.push(step);
      energy = -energy;
      size++;
    }
    for (const [column, value] of Object.entries({ size, depth, shots: 1, start, energy })) groups[column].push(value);
  }
  return groups;
}

await main(async () => {
  // A monitor that is too old for goals would ignore these fields. It has no GetFeatures either.
  const { features } = await call("GetFeatures", {});
  if (!features.includes("goals")) throw new Error("this monitor has no goals; upgrade it");
  const { run, nextIndex } = await call("OpenRun", { name, config });
  let status = run.status;
  let firstIndex = nextIndex;
  while (status.advice) {
    const count = Math.max(200, Math.round(status.shots / 10));
    const groups = shots(count, status.advisedStart, status.advisedDepth);
    ({ status } = await call("PushEvents", { name, runId: run.id, firstIndex, groups }));
    firstIndex += count;
  }
  return { status, depth: status.sufficientDepth, beta: status.temperature?.beta, energy: status.energy?.value };
});
