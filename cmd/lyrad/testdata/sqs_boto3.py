"""Runs boto3's actions against the agent at argv[1], which has the user demo."""

import json
import sys
import urllib.error
import urllib.request

import boto3
from botocore.exceptions import ClientError

endpoint = sys.argv[1]
sqs = boto3.client("sqs", endpoint_url=endpoint)


def same(got, want):
    assert got == want, f"got {got!r}, want {want!r}"


def code(action, **parameters):
    try:
        action(**parameters)
    except ClientError as error:
        return error.response["Error"]["Code"]


def attribute(url, name):
    return sqs.get_queue_attributes(QueueUrl=url, AttributeNames=[name]).get("Attributes", {}).get(name)


def status(url):
    try:
        return urllib.request.urlopen(url).status
    except urllib.error.HTTPError as error:
        return error.code


dead = sqs.create_queue(QueueName="py-dead")["QueueUrl"]
url = sqs.create_queue(QueueName="py", Attributes={"VisibilityTimeout": "600"}, tags={"a": "1"})["QueueUrl"]
same(sqs.get_queue_url(QueueName="py")["QueueUrl"], f"{endpoint}/123456789012/py")
pages = sqs.get_paginator("list_queues").paginate(QueueNamePrefix="py", PaginationConfig={"PageSize": 1})
same([page["QueueUrls"] for page in pages], [[url], [dead]])

policy = {"deadLetterTargetArn": attribute(dead, "QueueArn"), "maxReceiveCount": 5}
sqs.set_queue_attributes(QueueUrl=url, Attributes={"RedrivePolicy": json.dumps(policy)})
same(json.loads(attribute(url, "RedrivePolicy")), policy)
same(sqs.list_dead_letter_source_queues(QueueUrl=dead)["queueUrls"], [url])

sqs.tag_queue(QueueUrl=url, Tags={"b": "<2>"})
sqs.untag_queue(QueueUrl=url, TagKeys=["a"])
same(sqs.list_queue_tags(QueueUrl=url)["Tags"], {"b": "<2>"})
sqs.add_permission(QueueUrl=url, Label="l", AWSAccountIds=["111122223333"], Actions=["SendMessage"])
same(json.loads(attribute(url, "Policy"))["Statement"][0]["Action"], "SQS:SendMessage")
sqs.remove_permission(QueueUrl=url, Label="l")
same(attribute(url, "Policy"), None)

body = " a\r\n\t<b> & 100% + ✓ 😀 "
attributes = {"b": {"DataType": "Binary", "BinaryValue": b"\x00\xff"}, "n": {"DataType": "Number.int", "StringValue": "42"}}
sent = sqs.send_message(QueueUrl=url, MessageBody=body, MessageAttributes=attributes)
[m] = sqs.receive_message(QueueUrl=url, AttributeNames=["All"], MessageAttributeNames=["All"])["Messages"]
same((m["MessageId"], m["Body"], m["MessageAttributes"]), (sent["MessageId"], body, attributes))
same((m["MD5OfMessageAttributes"], m["Attributes"]["SenderId"]), ("63255b55496094813ee3ba9f8d619bfa", "demo"))
sqs.change_message_visibility(QueueUrl=url, ReceiptHandle=m["ReceiptHandle"], VisibilityTimeout=5)
sqs.delete_message(QueueUrl=url, ReceiptHandle=m["ReceiptHandle"])

large = "✓" * (2**20 // 3)
sqs.send_message(QueueUrl=url, MessageBody=large)
assert sqs.receive_message(QueueUrl=url)["Messages"][0]["Body"] == large
sqs.purge_queue(QueueUrl=url)

batch = sqs.send_message_batch(QueueUrl=url, Entries=[{"Id": str(i), "MessageBody": str(i) if i else "\0"} for i in range(10)])
same([(e["Id"], e["Code"], e["SenderFault"]) for e in batch["Failed"]], [("0", "InvalidMessageContents", True)])
messages = sqs.receive_message(QueueUrl=url, MaxNumberOfMessages=10)["Messages"]
same([m["Body"] for m in messages], list("123456789"))
entries = [{"Id": m["Body"], "ReceiptHandle": m["ReceiptHandle"]} for m in messages]
same(len(sqs.change_message_visibility_batch(QueueUrl=url, Entries=[{**e, "VisibilityTimeout": 60} for e in entries])["Successful"]), 9)
same(len(sqs.delete_message_batch(QueueUrl=url, Entries=entries)["Successful"]), 9)
same(attribute(url, "ApproximateNumberOfMessagesNotVisible"), "0")

presigned = sqs.generate_presigned_url("send_message", {"QueueUrl": url, "MessageBody": "a b+c~"}, HttpMethod="GET")
same((status(presigned), status(presigned.replace("MessageBody=a", "MessageBody=x"))), (200, 403))
same([m["Body"] for m in sqs.receive_message(QueueUrl=url, MaxNumberOfMessages=10)["Messages"]], ["a b+c~"])

# Given a Date header, botocore signs with that, and sends no X-Amz-Date.
dated = boto3.client("sqs", endpoint_url=endpoint)
dated.meta.events.register("before-sign", lambda request, **_: request.headers.add_header("Date", "now"))
same(code(dated.list_queues), None)

for key, secret, want in [("demo", "wrong", "SignatureDoesNotMatch"), ("nobody", "demo", "InvalidClientTokenId")]:
    stranger = boto3.client("sqs", endpoint_url=endpoint, aws_access_key_id=key, aws_secret_access_key=secret)
    same(code(stranger.list_queues), want)

sqs.delete_queue(QueueUrl=url)
same(code(sqs.get_queue_url, QueueName="py"), "AWS.SimpleQueueService.NonExistentQueue")
print("all passed")
