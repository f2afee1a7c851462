# What berthgate is told, all of it through the container's environment.

locals {
  own_file    = var.config_s3_uri != ""
  has_source  = length(var.watch_clusters) + length(var.watch_namespaces) > 0 || var.forward != "" || local.own_file
  clusters    = local.has_source ? var.watch_clusters : [var.cluster]
  discovering = length(local.clusters) + length(var.watch_namespaces) > 0
  keeps_state = local.discovering || local.acme

  previews        = var.preview_domain != ""
  preview_cluster = coalesce(var.preview_cluster, var.cluster)

  # The NLB does not say whether it ended TLS, so each scheme has a port of its own.
  container_ports = { http = 8080, https = 8443 }
  admin_port      = 9090

  state_url = local.keeps_state ? "s3://${aws_s3_bucket.state[0].bucket}/berthgate" : ""
  topic_arn = local.discovering ? aws_sns_topic.events[0].arn : ""

  secret_inputs = { sticky_secret = var.sticky_secret, admin_token = var.admin_token, preview_token = var.preview_token }
  # `ssm:` goes before any ARN, since an older image would take a bare one for the secret.
  references = { for name, input in local.secret_inputs : name => startswith(input, "arn:") ? "ssm:${input}" : input }

  listeners = [
    for scheme, port in local.container_ports : merge(
      { address = "0.0.0.0:${port}", proxy_protocol = true, scheme = scheme },
      scheme == "http" && local.redirects ? { redirect_to_https = true } : null,
      scheme == "https" && local.acme ? { tls = true } : null,
    )
  ]
  acme_settings = merge(
    { domains = var.acme_domains },
    var.zone_id != "" ? { zone_id = var.zone_id } : null,
    var.zone_id == "" ? { challenge = "http-01" } : null,
    var.acme_email != "" ? { email = var.acme_email } : null,
    var.alarm_topic_arn != "" ? { notify = var.alarm_topic_arn } : null,
  )
  discovery = merge(
    { interval = var.discovery_interval, events = { topic_arn = local.topic_arn } },
    length(var.allowed_hosts) > 0 ? { allowed_hosts = var.allowed_hosts } : null,
  )
  preview_settings = [
    for group in aws_security_group.previews[*].id : merge(
      { domain = var.preview_domain, cluster = local.preview_cluster, task_definitions = var.preview_task_definitions },
      {
        launch = {
          launch_type      = lower(var.launch_type)
          subnets          = local.task_subnets
          security_groups  = [group]
          assign_public_ip = local.public_tasks
        }
      },
      var.preview_token != "" ? { auth = { api = "previews-api", page = "previews-page" } } : null,
      var.preview_zone_id != "" ? { links = { zone_id = var.preview_zone_id } } : null,
      yamldecode(coalesce(var.preview_config, "{}")),
    )
  ]
  preview_logins = {
    previews-api  = { token = { header = "x-mirage-token", value = local.references.preview_token } }
    previews-page = { basic = { user = "previews", password = local.references.preview_token } }
  }
  generated = merge(
    { listeners = local.listeners },
    local.keeps_state ? { state = local.state_url } : null,
    local.discovering ? { discovery = local.discovery } : null,
    local.acme ? { acme = local.acme_settings } : null,
    var.sticky_secret != "" ? { sticky_secret = local.references.sticky_secret } : null,
    var.admin_token != "" ? { admin = { token = local.references.admin_token } } : null,
    var.wake_idle != "" ? { defaults = { wake = { idle = var.wake_idle } } } : null,
    local.previews ? { previews = local.preview_settings[0] } : null,
    var.preview_token != "" ? { auth = local.preview_logins } : null,
  )

  environment = {
    BERTHGATE_CONFIG = var.config_s3_uri
    # Under a merge key, a key of extra_config replaces the generated one instead of repeating it.
    BERTHGATE_CONFIG_YAML = local.own_file ? "" : "<<: ${jsonencode(local.generated)}\n${var.extra_config}"
    BERTHGATE_CLUSTER     = join(",", local.clusters)
    BERTHGATE_NAMESPACE   = join(",", var.watch_namespaces)
    BERTHGATE_FORWARD     = var.forward
    # For a file in S3 to refer to.
    STATE_URL        = local.state_url
    EVENTS_TOPIC_ARN = local.topic_arn
  }
}
