const assert = require("node:assert/strict");
const { once } = require("node:events");
const { test } = require("node:test");
const { Redis } = require("ioredis");

const numbers = (count) => [...Array(count).keys()];

function connect(context, options = {}) {
  const redis = new Redis(new URL(process.env.REDIS_URL).href, options);
  context.after(() => redis.disconnect());
  return redis;
}

test("an automatic pipeline keeps its order across shards", async (context) => {
  const redis = connect(context, { enableAutoPipelining: true });
  const steps = numbers(1000).flatMap((n) => [redis.set(`item:${n}`, n), redis.rpush("items", n)]);
  await Promise.all(steps);
  assert.deepEqual((await redis.lrange("items", 0, -1)).map(Number), numbers(1000));
  const found = await redis.scanStream({ match: "item:*", count: 100 }).toArray();
  assert.equal(new Set(found.flat()).size, 1000);
});

test("a transaction reports each error, and yields to a watched change", async (context) => {
  const [redis, rival] = [connect(context), connect(context)];
  const [set, push, get] = await redis.multi().set("a", "x").lpush("a", "y").get("a").exec();
  assert.deepEqual([set[1], get[1]], ["OK", "x"]);
  assert.match(push[0].message, /^WRONGTYPE/);
  await redis.watch("a");
  await rival.set("a", "z");
  assert.equal(await redis.multi().set("b", 1).exec(), null);
});

test("a defined command outlives SCRIPT FLUSH, and keeps bytes as they are", async (context) => {
  const redis = connect(context);
  const bytes = Buffer.from(numbers(256));
  redis.defineCommand("swap", { numberOfKeys: 1, lua: "return redis.call('SET', KEYS[1], ARGV[1], 'GET')" });
  assert.equal(await redis.swap("blob", bytes), null);
  await redis.script("FLUSH");
  assert.deepEqual(await redis.swapBuffer("blob", "next"), bytes);
});

test("a subscriber that is killed comes back", async (context) => {
  const [redis, listener] = [connect(context), connect(context)];
  await listener.subscribe("news");
  const back = once(listener, "ready");
  assert.equal(await redis.client("KILL", "TYPE", "pubsub"), 1);
  await back;
  await listener.ping();
  const heard = once(listener, "message");
  assert.equal(await redis.publish("news", "hello"), 1);
  assert.deepEqual(await heard, ["news", "hello"]);
});

test("a monitor sees a command with its arguments", async (context) => {
  const redis = connect(context);
  await redis.ping();
  const monitor = await redis.monitor();
  context.after(() => monitor.disconnect());
  const seen = once(monitor, "monitor");
  await redis.set("watched", "two words");
  assert.deepEqual((await seen)[1], ["set", "watched", "two words"]);
});
