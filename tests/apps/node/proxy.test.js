// Against the proxy port of a cluster, with clients that take it for one server.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { test } = require("node:test");
const { Queue, QueueEvents, Worker } = require("bullmq");
const Redis = require("ioredis");

const { hostname: host, port } = new URL(process.env.REDIS_URL);
const connection = { host, port: Number(port) };

test("ioredis scans and subscribes", async (context) => {
  const [client, subscriber] = [new Redis(connection), new Redis(connection)];
  context.after(() => [client.disconnect(), subscriber.disconnect()]);
  const keys = Array.from({ length: 50 }, (_, number) => `ioredis:${number}`);
  await client.mset(keys.flatMap((key) => [key, 1]));
  const pages = await client.scanStream({ match: "ioredis:*" }).toArray();
  assert.deepEqual(new Set(pages.flat()), new Set(keys));

  await subscriber.psubscribe("news.*");
  const heard = once(subscriber, "pmessage");
  await client.publish("news.today", "hello");
  assert.deepEqual(await heard, ["news.*", "news.today", "hello"]);
});

test("BullMQ does a job and lists its worker", async (context) => {
  const queue = new Queue("{jobs}", { connection });
  const events = new QueueEvents("{jobs}", { connection, lastEventId: "0" });
  const worker = new Worker("{jobs}", async (job) => job.data * 2, { connection });
  context.after(() => Promise.all([worker.close(), events.close(), queue.close()]));
  const job = await queue.add("double", 21);
  assert.equal(await job.waitUntilFinished(events), 42);
  assert.equal((await queue.getWorkers()).length, 1);
});
