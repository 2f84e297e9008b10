"""RabbitMQ: its address and queues, publishing, what the messages say and when they are sent."""
