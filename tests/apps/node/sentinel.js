// sentinel.js PORT...: asks the Sentinels on these ports for the master, and writes until that is another server.
// It prints the port of each master once a write has reached it.
const { Redis } = require("ioredis");

async function main(ports) {
  const sentinels = ports.map((port) => ({ host: "127.0.0.1", port: Number(port) }));
  const redis = new Redis({ sentinels, name: "main", failoverDetector: true, maxRetriesPerRequest: null });
  redis.on("error", () => {});
  const masters = new Set();
  while (masters.size < 2) {
    const replies = await redis.multi().incr("ioredis").config("GET", "port").exec();
    const port = replies[1][1][1];
    if (!masters.has(port)) {
      masters.add(port);
      console.log(port);
    }
  }
  redis.disconnect();
}

main(process.argv.slice(2));
