const assert = require("node:assert/strict");
const { test } = require("node:test");
const { setTimeout: sleep } = require("node:timers/promises");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");

const { hostname: host, port } = new URL(process.env.REDIS_URL);
const connection = { host, port: Number(port) };

// The queue's name has no hash tag, so its keys lie on every shard, and BullMQ's scripts make up names of their own.
async function open(context, name) {
  const closing = (part) => {
    context.after(() => part.close());
    return part;
  };
  const queue = closing(new Queue(name, { connection }));
  const events = closing(new QueueEvents(name, { connection, lastEventId: "0" }));
  await events.waitUntilReady();
  return {
    queue,
    flows: closing(new FlowProducer({ connection })),
    work: (processor, options) => closing(new Worker(name, processor, { connection, ...options })),
    result: (job) => job.waitUntilFinished(events),
  };
}

async function until(condition) {
  while (!(await condition())) await sleep(10);
}

test("three workers do each job once", async (context) => {
  const { queue, work } = await open(context, "bulk");
  const done = [];
  for (let count = 0; count < 3; count++) work(async (job) => done.push(job.data), { concurrency: 4 });
  const numbers = [...Array(300).keys()].map((n) => n + 1);
  await queue.addBulk(numbers.map((data) => ({ name: "count", data })));
  await until(async () => (await queue.getCompletedCount()) === numbers.length);
  done.sort((a, b) => a - b);
  assert.deepEqual(done, numbers);
  await queue.obliterate();
  assert.equal(await queue.getCompletedCount(), 0);
});

test("priorities set the order, and a delayed job waits", async (context) => {
  const { queue, work, result } = await open(context, "ordered");
  const jobs = [];
  for (const priority of [3, 1, 2]) jobs.push(await queue.add("rank", {}, { priority }));
  let turn = 0;
  work(async (job) => (job.name === "rank" ? ++turn : Date.now()));
  assert.deepEqual(await Promise.all(jobs.map(result)), [3, 1, 2]);
  const delayed = await queue.add("late", {}, { delay: 500 });
  assert.ok((await result(delayed)) >= delayed.timestamp + 500);
});

test("a job is retried until it succeeds or has no attempts left", async (context) => {
  const { queue, work, result } = await open(context, "retried");
  work(async (job) => {
    if (job.attemptsMade < job.data.failures) throw new Error("not yet");
    return job.attemptsMade;
  });
  const options = { attempts: 3, backoff: { type: "exponential", delay: 50 } };
  assert.equal(await result(await queue.add("lucky", { failures: 2 }, options)), 2);
  await assert.rejects(result(await queue.add("doomed", { failures: 3 }, options)), /not yet/);
  assert.equal(await queue.getFailedCount(), 1);
});

test("a job whose worker has gone is taken over", async (context) => {
  const { queue, work, result } = await open(context, "stalled");
  const job = await queue.add("orphan", {});
  const lost = work(null, { lockDuration: 100 });
  assert.equal((await lost.getNextJob("token")).id, job.id);
  work(async () => "rescued", { stalledInterval: 100 });
  assert.equal(await result(job), "rescued");
});

test("a parent waits for its children", async (context) => {
  const { flows, work, result } = await open(context, "flow");
  work(async (job) => job.data.n ?? Object.values(await job.getChildrenValues()).reduce((a, b) => a + b));
  const children = [1, 2, 3, 4].map((n) => ({ name: "part", queueName: "flow", data: { n } }));
  const { job } = await flows.add({ name: "sum", queueName: "flow", data: {}, children });
  assert.equal(await result(job), 10);
});

test("a scheduler repeats a job, and the queue sees its worker", async (context) => {
  const { queue, work } = await open(context, "repeated");
  work(async () => {});
  await queue.upsertJobScheduler("tick", { every: 100, limit: 3 });
  await until(async () => (await queue.getCompletedCount()) === 3);
  await until(async () => (await queue.getWorkersCount()) === 1);
});
