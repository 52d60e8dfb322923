import os
import time

from celery import Celery

app = Celery("celery_tasks", broker=os.environ["REDIS_URL"] + "/0", backend=os.environ["REDIS_URL"] + "/1")


@app.task
def square(number):
    return number * number


@app.task
def total(numbers):
    return sum(numbers)


@app.task
def now():
    return time.time()


@app.task(bind=True, autoretry_for=[OSError], max_retries=2, default_retry_delay=0.1)
def fail_at_first(task, failures):
    if task.request.retries < failures:
        raise OSError("not yet")
    return task.request.retries
