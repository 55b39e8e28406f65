// Drives a run to its stop, knowing the monitor only by its .proto: node sampler.js [HOST:PORT] [RUN]
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const [address = "127.0.0.1:50051", name = "node-example"] = process.argv.slice(2);
const proto = fileURLToPath(new URL("../../proto/monitor_service/v1/monitor.proto", import.meta.url));
const contract = loadSync(proto, { longs: Number, enums: String, defaults: true });
const { MonitorService } = grpc.loadPackageDefinition(contract).monitor_service.v1;
const monitor = new MonitorService(address, grpc.credentials.createInsecure(), {
  "grpc.max_reconnect_backoff_ms": 1000,
});

const metadata = new grpc.Metadata();
metadata.set("gibbs-run", encodeURIComponent(name));
if (process.env.GIBBS_MONITOR_TOKEN) metadata.set("authorization", `Bearer ${process.env.GIBBS_MONITOR_TOKEN}`);

// A refusal says whether a retry can help. With none, these codes mean that the connection broke.
function retryable(error) {
  const [refusal] = error.metadata?.get("gibbs-refusal-bin") ?? [];
  if (refusal) return contract["monitor_service.v1.Refusal"].deserialize(refusal).retryable;
  return ["UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "INTERNAL", "UNKNOWN"].includes(grpc.status[error.code]);
}

// Resends the very same request, which the monitor counts once even if only its answer was lost.
async function call(method, request) {
  const giveUp = Date.now() + 60_000;
  for (let pause = 50; ; pause = Math.min(2 * pause, 2000)) {
    try {
      return await new Promise((resolve, reject) => {
        const options = { deadline: Date.now() + 20_000 };
        monitor[method](request, metadata, options, (error, answer) => (error ? reject(error) : resolve(answer)));
      });
    } catch (error) {
      if (!retryable(error) || Date.now() > giveUp) throw error;
      await sleep(pause);
    }
  }
}

// Stands in for a sampler at equilibrium: omega is normal about C = -beta sigma_E^2 / 2.
const sample = () => -0.5 + Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());

try {
  const { run, nextIndex } = await call("OpenRun", { name, config: { beta: 1, sigmaE: 1, tolerance: 0.05 } });
  let status = run.status;
  let firstIndex = nextIndex;
  while (status.decision !== "DECISION_STOP") {
    const omega = Array.from({ length: 500 }, sample);
    ({ status } = await call("PushEvents", { name, runId: run.id, firstIndex, events: { omega } }));
    firstIndex += omega.length;
  }
  console.log(JSON.stringify({ reason: status.reason, events: status.events }));
  process.exitCode = status.reason === "converged" ? 0 : 3;
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  monitor.close();
}
