# Alerts for restpipe. Scrape /_/metrics and /_/metrics/clients on each server, and name this file in `rule_files`.
groups:
  - name: restpipe
    rules:
      - alert: RestpipeServerDown
        # While a server is down, the rules below have nothing to go by.
        expr: max by (instance) (up{job=~"restpipe.*"}) == 0 or restpipe_unanswered_servers > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}, or another server of its cluster, does not answer."
      - alert: RestpipeHostAway
        # A host that is invited and has never connected is not away. Nor is one that has yet to notice that its pipe is dead.
        expr: >-
          max by (client) (restpipe_client_connected) == 0
          and on (client) last_over_time(restpipe_client_last_seen_timestamp_seconds[1d])
          unless on (client) (
            time() - max by (client) (restpipe_client_last_seen_timestamp_seconds)
            < max by (client) (last_over_time(restpipe_client_heartbeat_seconds[1d]))
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.client }} has been away for five minutes."
          description: "`restpipe audit --client {{ $labels.client }}` shows why its last connection ended."
      - alert: RestpipeClientCertificateExpiring
        expr: max by (client) (restpipe_client_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: "The certificate of {{ $labels.client }} ends within 30 days."
      - alert: RestpipeNodeCertificateExpiring
        expr: restpipe_certificate_expiry_timestamp_seconds > 0 and restpipe_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: "The certificate of {{ $labels.instance }} ends within 30 days."
      - alert: RestpipeSiteCertificateFailing
        expr: restpipe_acme_failing > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot get a certificate for a site."
      - alert: RestpipeDeploymentFailed
        expr: restpipe_deployments_failing > 0 or restpipe_deployment_failures > 0
        labels:
          severity: warning
        annotations:
          summary: "A deployment has stopped or failed. See `restpipe deployments`."
      - alert: RestpipeOutboxStuck
        expr: restpipe_outbox_oldest_age_seconds > 3600
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A deferred event on {{ $labels.instance }} has waited for an hour. See `restpipe events --state queued`."
      - alert: RestpipeEventsLost
        expr: increase(restpipe_outbox_lost_total[1h]) > 0 or increase(restpipe_client_events_lost_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Deferred events have expired or failed for good, says {{ $labels.instance }}. See `restpipe audit`."
      - alert: RestpipeTwinHosts
        expr: max by (client) (restpipe_client_duplicate) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Two live hosts have the name {{ $labels.client }}."
