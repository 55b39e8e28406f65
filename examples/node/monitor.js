// A connection to the monitor, which it knows only by its .proto.
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const address = process.argv[2] ?? "127.0.0.1:50051";
export const name = process.argv[3] ?? "node-example";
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
export async function call(method, request) {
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

export const normal = () => Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());

// Runs a sampler, which returns the last status and what to print, and sets the exit code.
export async function main(sampler) {
  try {
    const { status, ...report } = await sampler();
    console.log(JSON.stringify({ reason: status.reason, ...report }));
    process.exitCode = status.reason === "converged" ? 0 : 3;
  } catch (error) {
    console.error(error.message);
    process.exitCode = 1;
  } finally {
    monitor.close();
  }
}
