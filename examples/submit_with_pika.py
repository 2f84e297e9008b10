"""Label a CSV file with nothing but pika and an S3 client. Any language with those two can do the same.

    python examples/submit_with_pika.py amqp://... s3://BUCKET/series.model queries.csv > labels.csv

The workers must allow the bucket: `prosknn worker --allow s3://BUCKET`.
"""

import json
import sys
import uuid

import boto3
import pika

broker, model, queries = sys.argv[1:]
s3, bucket, key = boto3.client("s3"), model.split("/")[2], str(uuid.uuid4())
s3.upload_file(queries, bucket, f"queries/{key}.csv")
message = {
    "version": 1,
    "key": key,
    "model": model,
    "queries": f"s3://{bucket}/queries/{key}.csv",
    "out": f"s3://{bucket}/labels/{key}.csv",
}

with pika.BlockingConnection(pika.URLParameters(broker)) as connection:
    channel = connection.channel()
    channel.confirm_delivery()
    # Listen before submitting. A service would bind a durable queue, so as to miss nothing while it is down.
    events = channel.queue_declare("", exclusive=True).method.queue
    channel.queue_bind(events, "prosknn.events", "job.*")
    persistent = pika.BasicProperties(delivery_mode=2)
    channel.basic_publish("", "prosknn.intake", json.dumps(message), persistent, mandatory=True)
    for _, _, body in channel.consume(events, auto_ack=True):
        if (event := json.loads(body))["key"] == key:
            break

if event["state"] != "done":
    sys.exit(f"{event['state']}: {event['error']}")
labels = s3.get_object(Bucket=bucket, Key=event["out"].removeprefix(f"s3://{bucket}/"))
sys.stdout.buffer.write(labels["Body"].read())
