// append.js PORT LIST...: appends 0, 1, 2 and so on to each list in a cluster, and makes a new key in each round.
// On SIGTERM it prints the number of rounds.
const assert = require("node:assert/strict");
const { Cluster } = require("ioredis");

async function main([port, ...lists]) {
  const cluster = new Cluster([{ host: "127.0.0.1", port: Number(port) }], { slotsRefreshTimeout: 60000 });
  let isOver = false;
  process.on("SIGTERM", () => {
    isOver = true;
  });
  let round = 0;
  for (; !isOver; round++) {
    const lengths = await Promise.all(lists.map((list) => cluster.rpush(list, round)));
    assert.deepEqual(new Set(lengths), new Set([round + 1]));
    assert.equal(await cluster.set(`new:${lists[round % lists.length]}:${round}`, round, "NX"), "OK");
  }
  console.log(String(round));
  cluster.disconnect();
}

main(process.argv.slice(2));
