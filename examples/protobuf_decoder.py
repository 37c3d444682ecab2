"""A --decoder for Protobuf messages, bare or in Confluent's framing.

    streamot monitor kafka://broker:9092/orders --decoder protobuf_decoder:decode

Put your own generated class in place of `Order`. Run this file with a broker's address to see it work.
"""

import sys
import uuid

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory


def order_class():
    """What protoc would generate for: message Order { double price = 1; string country = 2; }"""
    file, kinds = (
        descriptor_pb2.FileDescriptorProto(name="order.proto", syntax="proto3"),
        descriptor_pb2.FieldDescriptorProto,
    )
    order = file.message_type.add(name="Order")
    order.field.add(name="price", number=1, type=kinds.TYPE_DOUBLE)
    order.field.add(name="country", number=2, type=kinds.TYPE_STRING)
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Order"))


Order = order_class()


def decode(value):
    # No bare message starts with a zero. After it come a schema's id, and the path to the message in that schema:
    # a count and so many indexes. Each of those is one byte, twice its value, in a file of up to 64 messages.
    if value[:1] == b"\0":
        value = value[6 + value[5] // 2 :]
    return as_row(Order.FromString(value))


def as_row(message):
    """A field that is not set is blank, if Protobuf can tell; otherwise it has its default, such as 0."""
    row = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.has_presence and not message.HasField(field.name):
            row[field.name] = None
        elif hasattr(value, "DESCRIPTOR"):
            row[field.name] = as_row(value)
        else:
            row[field.name] = list(value) if hasattr(value, "append") else value
    return row


if __name__ == "__main__":
    import numpy as np
    from kafka import KafkaProducer

    import streamot

    server, topic = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:9092", f"orders-{uuid.uuid4().hex[:8]}"
    random, producer = np.random.default_rng(0), KafkaProducer(bootstrap_servers=server)
    for i in range(2000):
        order = Order(price=random.normal(40 if i < 1500 else 50, 4), country=random.choice(["DE", "FR"]))
        producer.send(topic, b"\0\0\0\0\1\0" * (i % 2) + order.SerializeToString())
    producer.close()
    source = streamot.read(f"kafka://{server}/{topic}", follow=False, decoder=decode)
    streamot.run(source, streamot.DriftMonitor(seed=0), lambda event: print(event["event"], event["changes"]))
