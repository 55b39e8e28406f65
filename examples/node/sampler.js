// Drives a chain to its stop: node sampler.js [HOST:PORT] [RUN]
import { call, main, name, normal } from "./monitor.js";

// Stands in for a sampler at equilibrium: omega is normal about C = -beta sigma_E^2 / 2.
const sample = () => -0.5 + normal();

await main(async () => {
  const { run, nextIndex } = await call("OpenRun", { name, config: { beta: 1, sigmaE: 1, tolerance: 0.05 } });
  let status = run.status;
  let firstIndex = nextIndex;
  while (status.decision !== "DECISION_STOP") {
    const omega = Array.from({ length: 500 }, sample);
    ({ status } = await call("PushEvents", { name, runId: run.id, firstIndex, events: { omega } }));
    firstIndex += omega.length;
  }
  return { status, events: status.events };
});
