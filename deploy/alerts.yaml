# Prometheus alert rules. They expect the workers to be scraped under the job name "prosknn".
groups:
  - name: prosknn
    rules:
      - alert: ProsknnNoWorker
        expr: absent(prosknn_broker_connected == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker is connected to the broker. Run `prosknn doctor`.
      - alert: ProsknnWorkerDown
        expr: up{job="prosknn"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its log says if it was refused for having another store."
      - alert: ProsknnBrokerBlocked
        expr: max(prosknn_broker_blocked) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: RabbitMQ is short of memory or disk, and jobs wait until it is not.
      - alert: ProsknnJobStalled
        expr: max(prosknn_seconds_since_progress) > 900
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: An open job has not advanced for 15 minutes. See `prosknn jobs --state queued --state running`.
      - alert: ProsknnBacklog
        expr: max(prosknn_oldest_open_job_seconds) > 21600 or max(prosknn_open_jobs) > 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Jobs arrive faster than they end. Add workers.
      - alert: ProsknnWorkerFailing
        expr: sum by (instance) (increase(prosknn_failures_total{kind=~"step|crash"}[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "Steps keep failing or stalling on {{ $labels.instance }}. See its log."
