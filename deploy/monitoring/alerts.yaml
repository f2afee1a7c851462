groups:
  - name: berthgate
    rules:
      # absent() also covers the case in which discovery finds no replica to scrape.
      - alert: BerthgateNoReadyReplica
        expr: absent(berthgate_ready{job="berthgate"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica is both scraped and ready. Read the ECS service's events.

      - alert: BerthgateReplicaDown
        expr: up{job="berthgate"} == 0 or berthgate_ready{job="berthgate"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is unreachable or not ready. Read its log."

      - alert: BerthgateNoHealthyBackend
        expr: |
          max by (upstream) (berthgate_backends{job="berthgate", state="healthy"}) == 0
          unless on (upstream) berthgate_upstream_asleep{job="berthgate"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.upstream }} has no healthy backend. Run `berthgate routes`."

      # The rules before and after this one spare a sleeping upstream, even if it never comes up.
      - alert: BerthgateNotWaking
        expr: |
          sum by (upstream) (rate(berthgate_requests_total{job="berthgate", code="503"}[5m])) > 0
          and on (upstream) berthgate_upstream_asleep{job="berthgate"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.upstream }} is asked for but stays asleep. Read why its tasks stop in ECS."

      # The floor keeps one failure on a quiet route from paging. The waiting page is a 503, but no failure.
      - alert: BerthgateHighErrorRate
        expr: |
          sum by (route) (
            rate(berthgate_requests_total{job="berthgate", code=~"5..", code!="503"}[5m])
            or (
              rate(berthgate_requests_total{job="berthgate", code="503"}[5m])
              unless on (upstream) max_over_time(berthgate_upstream_asleep{job="berthgate"}[5m]) == 1
            )
          )
            / sum by (route) (rate(berthgate_requests_total{job="berthgate"}[5m])) > 0.05
          and sum by (route) (rate(berthgate_requests_total{job="berthgate"}[5m])) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.route }} get a 5xx. Read `error` in the access log."

      # increase() misses a counter's first step if the series begins with it, hence the `or`.
      - alert: BerthgateBadRevision
        expr: |
          sum by (upstream) (
            increase(berthgate_ejections_total{job="berthgate", reason="revision"}[15m]) > 0
            or (berthgate_ejections_total{job="berthgate", reason="revision"} unless berthgate_ejections_total offset 15m)
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "A new revision of {{ $labels.upstream }} was worse than the old one. Check that it is rolled back."

      # A task that stops before discovery hears of it is unreachable, so that reason comes with ordinary deployments.
      - alert: BerthgateFrequentEjections
        expr: |
          max by (upstream) (increase(berthgate_ejections_total{job="berthgate", reason!~"unreachable|revision"}[30m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "Tasks of {{ $labels.upstream }} keep being ejected. The log says which, and why."

      # A task that never recovers is counted as one ejection.
      - alert: BerthgateBackendStaysEjected
        expr: max by (upstream) (berthgate_backends{job="berthgate", state="ejected"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.upstream }} has had an ejected backend for 15 minutes. Run `berthgate routes`."

      - alert: BerthgateDiscoveryStale
        expr: max by (source) (berthgate_discovery_age_seconds{job="berthgate"}) > 300
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} has not answered for over 5 minutes, so its backends may be out of date."

      - alert: BerthgateProblems
        expr: max(berthgate_problems{job="berthgate"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A tag, a source or the configuration is faulty. Run `berthgate routes`.

      - alert: BerthgateAwsCallsFailing
        expr: |
          sum by (api) (rate(berthgate_aws_calls_total{job="berthgate", outcome!="ok"}[5m]))
            / sum by (api) (rate(berthgate_aws_calls_total{job="berthgate"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.api }} calls fail. Check the task role and the polling interval."

      - alert: BerthgateConnectionsNearLimit
        expr: berthgate_connections{job="berthgate"} / berthgate_max_connections{job="berthgate"} > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at {{ $value | humanizePercentage }} of max_connections. Add replicas."

      - alert: BerthgateLogLinesDropped
        expr: increase(berthgate_log_lines_dropped_total{job="berthgate"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops {{ $labels.log }} log lines. Check the log driver or the disk."

      # The wait lets every replica pick up a renewed certificate.
      - alert: BerthgateCertificateExpiring
        expr: min by (name) (berthgate_certificate_expiry_seconds{job="berthgate"}) < 14 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The certificate for {{ $labels.name }} has less than 14 days left.

      - alert: BerthgateCertificateAboutToExpire
        expr: min by (name) (berthgate_certificate_expiry_seconds{job="berthgate"}) < 2 * 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The certificate for {{ $labels.name }} has less than 2 days left, or has expired.
