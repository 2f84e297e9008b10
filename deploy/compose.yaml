# RabbitMQ and workers on one host. docs/operations.md says how to use it.
name: prosknn

x-worker: &worker
  restart: unless-stopped
  init: true
  stop_grace_period: 2m  # SIGTERM lets the chunk in hand finish
  depends_on:
    rabbitmq:
      condition: service_healthy
  environment:
    PROSKNN_BROKER: amqp://prosknn:${RABBITMQ_PASSWORD:?set it, for example with openssl rand -hex 24}@rabbitmq:5672/
    PROSKNN_ALLOW: ${PROSKNN_ALLOW:-}
  env_file:
    - {path: worker.env, required: false}  # credentials for object storage
  ports:
    - "127.0.0.1::9464"  # metrics; `docker compose port worker 9464` gives the host's port
  volumes:
    - ${STORE:-store}:/store  # a folder of the host's, if clients run there
    - cache:/cache
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - |
        import sys, urllib.request
        metrics = urllib.request.urlopen("http://127.0.0.1:9464/metrics", timeout=5).read()
        sys.exit(b"prosknn_broker_connected 1.0" not in metrics)
    interval: 30s
    timeout: 10s
    retries: 3
    start_period: 1m

services:
  rabbitmq:
    # One minor version, because RabbitMQ upgrades its data only from the minor version before.
    image: rabbitmq:${RABBITMQ_VERSION:-4.3}
    hostname: rabbitmq  # the node's data is kept under its host name
    restart: unless-stopped
    environment:
      RABBITMQ_DEFAULT_USER: prosknn
      RABBITMQ_DEFAULT_PASS: ${RABBITMQ_PASSWORD:?set it, for example with openssl rand -hex 24}
    ports:
      - 127.0.0.1:5672:5672
    volumes:
      - rabbitmq:/var/lib/rabbitmq
      - ./rabbitmq.conf:/etc/rabbitmq/conf.d/20-prosknn.conf:ro
    healthcheck:
      # Not as root, which could create the Erlang cookie first and lock the server out of it.
      test: [CMD, gosu, rabbitmq, rabbitmq-diagnostics, -q, check_port_connectivity]
      interval: 15s
      timeout: 15s
      retries: 5
      start_period: 1m

  worker:
    <<: *worker
    image: prosknn:latest
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [worker, --device, cpu, --threads, "${WORKER_THREADS:-2}", --metrics-host, 0.0.0.0, --metrics-port, "9464"]

  gpu-worker:
    <<: *worker
    profiles: [gpu]
    image: prosknn:cuda
    build:
      context: ..
      dockerfile: deploy/Dockerfile.cuda
    command: [worker, --device, cuda, --metrics-host, 0.0.0.0, --metrics-port, "9464"]
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              device_ids: ["${GPU:-0}"]
              capabilities: [gpu]

volumes:
  rabbitmq:
  store:
  cache:
