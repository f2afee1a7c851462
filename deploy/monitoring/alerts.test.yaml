# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: one replica stays unready, then the other stops answering
    interval: 1m
    input_series:
      - {series: 'up{job="berthgate", instance="a"}', values: 1x30}
      - {series: 'berthgate_ready{job="berthgate", instance="a"}', values: 0x30}
      - {series: 'up{job="berthgate", instance="b"}', values: 1x9 0x20}
      - {series: 'berthgate_ready{job="berthgate", instance="b"}', values: 1x9 stale}
      - {series: 'up{job="other", instance="c"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 4m, alertname: BerthgateReplicaDown, exp_alerts: []}
      - {eval_time: 11m, alertname: BerthgateNoReadyReplica, exp_alerts: []}
      - eval_time: 12m
        alertname: BerthgateNoReadyReplica
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No replica is both scraped and ready. Read the ECS service's events.}
      - eval_time: 15m
        alertname: BerthgateReplicaDown
        exp_alerts:
          - exp_labels: {severity: warning, job: berthgate, instance: a}
            exp_annotations: {summary: a is unreachable or not ready. Read its log.}
          - exp_labels: {severity: warning, job: berthgate, instance: b}
            exp_annotations: {summary: b is unreachable or not ready. Read its log.}

  - name: an upstream is down only when no replica has a healthy backend
    interval: 1m
    input_series:
      - {series: 'berthgate_backends{job="berthgate", instance="a", upstream="api", state="healthy"}', values: 0x10}
      - {series: 'berthgate_backends{job="berthgate", instance="a", upstream="api", state="ejected"}', values: 2x10}
      - {series: 'berthgate_backends{job="berthgate", instance="b", upstream="api", state="healthy"}', values: 2x4 0x5}
    alert_rule_test:
      - {eval_time: 6m, alertname: BerthgateNoHealthyBackend, exp_alerts: []}
      - eval_time: 7m
        alertname: BerthgateNoHealthyBackend
        exp_alerts:
          - exp_labels: {severity: critical, upstream: api}
            exp_annotations: {summary: api has no healthy backend. Run `berthgate routes`.}

  - name: a sleeping upstream needs no backend until it has woken
    interval: 1m
    input_series:
      - {series: 'berthgate_backends{job="berthgate", instance="a", upstream="api", state="healthy"}', values: 0x20}
      - {series: 'berthgate_upstream_asleep{job="berthgate", instance="a", upstream="api"}', values: 1x9 0x10}
      - {series: 'berthgate_backends{job="berthgate", instance="a", upstream="web", state="healthy"}', values: 0x20}
      - {series: 'berthgate_upstream_asleep{job="berthgate", instance="a", upstream="web"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: BerthgateNoHealthyBackend, exp_alerts: []}
      - {eval_time: 20m, alertname: BerthgateNotWaking, exp_alerts: []}
      - eval_time: 12m
        alertname: BerthgateNoHealthyBackend
        exp_alerts:
          - exp_labels: {severity: critical, upstream: api}
            exp_annotations: {summary: api has no healthy backend. Run `berthgate routes`.}

  - name: the waiting page is no error, but a start that never ends is
    interval: 1m
    input_series:
      - {series: 'berthgate_upstream_asleep{job="berthgate", upstream="slow"}', values: 1x3 0x20}
      - series: berthgate_requests_total{job="berthgate", route="slow", upstream="slow", code="503"}
        values: 0+60x3 180x20
      - {series: 'berthgate_upstream_asleep{job="berthgate", upstream="stuck"}', values: 1x24}
      - series: berthgate_requests_total{job="berthgate", route="stuck", upstream="stuck", code="503"}
        values: 0+60x24
      - {series: 'berthgate_upstream_asleep{job="berthgate", upstream="awake"}', values: 0x24}
      - series: berthgate_requests_total{job="berthgate", route="awake", upstream="awake", code="503"}
        values: 0+60x24
    alert_rule_test:
      - {eval_time: 14m, alertname: BerthgateNotWaking, exp_alerts: []}
      - eval_time: 6m
        alertname: BerthgateHighErrorRate
        exp_alerts:
          - exp_labels: {severity: critical, route: awake}
            exp_annotations: {summary: 100% of requests to awake get a 5xx. Read `error` in the access log.}
      - eval_time: 17m
        alertname: BerthgateNotWaking
        exp_alerts:
          - exp_labels: {severity: warning, upstream: stuck}
            exp_annotations: {summary: stuck is asked for but stays asleep. Read why its tasks stop in ECS.}

  - name: errors count on a busy route, but not when they are few or the client's
    interval: 1m
    input_series:
      - {series: 'berthgate_requests_total{job="berthgate", route="api", code="200"}', values: 0+90x20}
      - {series: 'berthgate_requests_total{job="berthgate", route="api", code="502"}', values: 0+10x20}
      - {series: 'berthgate_requests_total{job="berthgate", route="web", code="404"}', values: 0+99x20}
      - {series: 'berthgate_requests_total{job="berthgate", route="web", code="500"}', values: 0+1x20}
      - {series: 'berthgate_requests_total{job="berthgate", route="quiet", code="500"}', values: 0+1x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: BerthgateHighErrorRate, exp_alerts: []}
      - eval_time: 15m
        alertname: BerthgateHighErrorRate
        exp_alerts:
          - exp_labels: {severity: critical, route: api}
            exp_annotations: {summary: 10% of requests to api get a 5xx. Read `error` in the access log.}

  - name: a cluster stops answering
    interval: 1m
    input_series:
      - {series: 'berthgate_discovery_age_seconds{job="berthgate", source="cluster prod"}', values: 0+60x20}
      - {series: 'berthgate_discovery_age_seconds{job="berthgate", source="cluster test"}', values: 4x20}
      - {series: 'berthgate_problems{job="berthgate"}', values: 0 1x19}
      - {series: 'berthgate_aws_calls_total{job="berthgate", api="ListTasks", outcome="ok"}', values: 0+12x20}
      - {series: 'berthgate_aws_calls_total{job="berthgate", api="ListTasks", outcome="denied"}', values: 0+12x20}
      - {series: 'berthgate_aws_calls_total{job="berthgate", api="ListServices", outcome="ok"}', values: 0+24x20}
      - {series: 'berthgate_aws_calls_total{job="berthgate", api="ListServices", outcome="throttled"}', values: 0+1x20}
    alert_rule_test:
      - {eval_time: 7m, alertname: BerthgateDiscoveryStale, exp_alerts: []}
      - {eval_time: 10m, alertname: BerthgateProblems, exp_alerts: []}
      - {eval_time: 10m, alertname: BerthgateAwsCallsFailing, exp_alerts: []}
      - eval_time: 8m
        alertname: BerthgateDiscoveryStale
        exp_alerts:
          - exp_labels: {severity: warning, source: cluster prod}
            exp_annotations:
              summary: cluster prod has not answered for over 5 minutes, so its backends may be out of date.
      - eval_time: 11m
        alertname: BerthgateProblems
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A tag, a source or the configuration is faulty. Run `berthgate routes`.
      - eval_time: 15m
        alertname: BerthgateAwsCallsFailing
        exp_alerts:
          - exp_labels: {severity: warning, api: ListTasks}
            exp_annotations:
              summary: 50% of ListTasks calls fail. Check the task role and the polling interval.

  - name: an overloaded replica
    interval: 1m
    input_series:
      - {series: 'berthgate_connections{job="berthgate", instance="a"}', values: 800x9 900x20}
      - {series: 'berthgate_max_connections{job="berthgate", instance="a"}', values: 1000x30}
      - {series: 'berthgate_log_lines_dropped_total{job="berthgate", instance="a", log="access"}', values: 0x9 7x20}
    alert_rule_test:
      - {eval_time: 14m, alertname: BerthgateConnectionsNearLimit, exp_alerts: []}
      - {eval_time: 25m, alertname: BerthgateLogLinesDropped, exp_alerts: []}
      - eval_time: 15m
        alertname: BerthgateConnectionsNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, job: berthgate, instance: a}
            exp_annotations: {summary: a is at 90% of max_connections. Add replicas.}
      - eval_time: 10m
        alertname: BerthgateLogLinesDropped
        exp_alerts:
          - exp_labels: {severity: warning, job: berthgate, instance: a, log: access}
            exp_annotations: {summary: a drops access log lines. Check the log driver or the disk.}

  - name: a certificate that only one replica renewed runs out
    interval: 1m
    input_series:
      - series: berthgate_certificate_expiry_seconds{job="berthgate", instance="a", name="example.com"}
        values: 7000000x40
      - series: berthgate_certificate_expiry_seconds{job="berthgate", instance="b", name="example.com"}
        values: 1000000x19 -60x20
      - series: berthgate_certificate_expiry_seconds{job="berthgate", instance="b", name="example.org"}
        values: 1300000x40
    alert_rule_test:
      - {eval_time: 14m, alertname: BerthgateCertificateExpiring, exp_alerts: []}
      - {eval_time: 24m, alertname: BerthgateCertificateAboutToExpire, exp_alerts: []}
      - eval_time: 15m
        alertname: BerthgateCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, name: example.com}
            exp_annotations: {summary: The certificate for example.com has less than 14 days left.}
      - eval_time: 25m
        alertname: BerthgateCertificateAboutToExpire
        exp_alerts:
          - exp_labels: {severity: critical, name: example.com}
            exp_annotations: {summary: "The certificate for example.com has less than 2 days left, or has expired."}

  - name: a bad revision is reported for a while, whether or not its counter existed before
    interval: 1m
    input_series:
      - series: berthgate_ejections_total{job="berthgate", instance="a", upstream="first", reason="revision"}
        values: _x20 1x30
      - series: berthgate_ejections_total{job="berthgate", instance="a", upstream="again", reason="revision"}
        values: 1x19 2x30
      - series: berthgate_ejections_total{job="berthgate", instance="a", upstream="never", reason="revision"}
        values: _x20 0x30
      - series: berthgate_ejections_total{job="berthgate", instance="a", upstream="never", reason="errors"}
        values: _x20 1x30
    alert_rule_test:
      - {eval_time: 19m, alertname: BerthgateBadRevision, exp_alerts: []}
      - eval_time: 21m
        alertname: BerthgateBadRevision
        exp_alerts:
          - exp_labels: {severity: warning, upstream: first}
            exp_annotations: {summary: A new revision of first was worse than the old one. Check that it is rolled back.}
          - exp_labels: {severity: warning, upstream: again}
            exp_annotations: {summary: A new revision of again was worse than the old one. Check that it is rolled back.}
      - {eval_time: 40m, alertname: BerthgateBadRevision, exp_alerts: []}

  - name: ejections count when they keep coming, but not when tasks stop or every replica sees the same few
    interval: 1m
    input_series:
      - series: berthgate_ejections_total{job="berthgate", instance="a", upstream="flaky", reason="errors"}
        values: 0+1x30
      - series: berthgate_ejections_total{job="berthgate", instance="a", upstream="deployed", reason="unreachable"}
        values: 0+1x30
      - series: berthgate_ejections_total{job="berthgate", instance="a", upstream="blip", reason="latency"}
        values: 0x9 4x20
      - series: berthgate_ejections_total{job="berthgate", instance="b", upstream="blip", reason="latency"}
        values: 0x9 4x20
    alert_rule_test:
      - {eval_time: 4m, alertname: BerthgateFrequentEjections, exp_alerts: []}
      - eval_time: 30m
        alertname: BerthgateFrequentEjections
        exp_alerts:
          - exp_labels: {severity: warning, upstream: flaky}
            exp_annotations: {summary: "Tasks of flaky keep being ejected. The log says which, and why."}

  - name: one ejected backend comes back, and another does not
    interval: 1m
    input_series:
      - {series: 'berthgate_backends{job="berthgate", instance="a", upstream="api", state="ejected"}', values: 1x20}
      - {series: 'berthgate_backends{job="berthgate", instance="a", upstream="web", state="ejected"}', values: 1x9 0x10}
      - {series: 'berthgate_backends{job="berthgate", instance="a", upstream="web", state="healthy"}', values: 3x20}
    alert_rule_test:
      - {eval_time: 14m, alertname: BerthgateBackendStaysEjected, exp_alerts: []}
      - eval_time: 15m
        alertname: BerthgateBackendStaysEjected
        exp_alerts:
          - exp_labels: {severity: warning, upstream: api}
            exp_annotations: {summary: api has had an ejected backend for 15 minutes. Run `berthgate routes`.}
