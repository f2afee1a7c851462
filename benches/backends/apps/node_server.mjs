// The application for Node.js, with its server: `node node_server.mjs ADDRESS PORT`.

import { openSync, writeSync } from "node:fs";
import { createServer } from "node:http";
import { setTimeout } from "node:timers";

const [address, port] = process.argv.slice(2);
const deliveries = openSync(process.env.DELIVERIES, "a");
const workMilliseconds = 1000 * Number(process.env.WORK_SECONDS);

createServer((request, response) => {
  let body = "";
  request.on("data", (chunk) => (body += chunk));
  request.on("end", () => {
    if (body) writeSync(deliveries, `${body}\n`);
    setTimeout(() => response.end("ok"), workMilliseconds);
  });
}).listen(Number(port), address);
