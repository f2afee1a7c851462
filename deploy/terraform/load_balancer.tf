locals {
  # The NLB terminates TLS with a certificate from ACM, and berthgate with those from ACME.
  acm   = var.certificate_arn != ""
  acme  = length(var.acme_domains) > 0
  https = local.acm || local.acme
  # A VPC link on port 80 would hand a redirect on to a client that cannot follow it.
  redirects = local.acme || (local.acm && var.keep_http && !var.internal)

  listener_ports = merge(
    !local.acm || var.keep_http ? { http = 80 } : {},
    local.https ? { https = 443 } : {},
  )
  own_eips       = length(var.eip_allocation_ids) > 0
  allocation_ids = local.own_eips ? var.eip_allocation_ids : aws_eip.this[*].allocation_id
}

resource "aws_eip" "this" {
  #checkov:skip=CKV2_AWS_19:The addresses are attached to the NLB, not to an instance.
  count = var.internal || local.own_eips ? 0 : length(var.subnet_ids)

  domain = "vpc"
  tags   = { Name = "${var.name}-${count.index + 1}" }

  # These addresses stand in other people's firewalls, and a released one may never come back.
  lifecycle {
    prevent_destroy = true
  }
}

data "aws_eip" "own" {
  count = length(var.eip_allocation_ids)

  id = var.eip_allocation_ids[count.index]
}

resource "aws_lb" "this" {
  #checkov:skip=CKV_AWS_91:An NLB logs only TLS connections. berthgate logs every request.
  #checkov:skip=CKV_AWS_150:The Elastic IPs are what cannot be made again, and they are protected.
  #checkov:skip=CKV2_AWS_20:An NLB cannot redirect.
  name                             = var.name
  load_balancer_type               = "network"
  internal                         = var.internal
  security_groups                  = [aws_security_group.nlb.id]
  enable_cross_zone_load_balancing = true

  # A REST API's VPC link arrives by PrivateLink, from addresses that AWS does not publish.
  enforce_security_group_inbound_rules_on_private_link_traffic = var.internal ? "off" : "on"

  dynamic "subnet_mapping" {
    for_each = var.subnet_ids

    content {
      subnet_id     = subnet_mapping.value
      allocation_id = var.internal ? null : element(local.allocation_ids, subnet_mapping.key)
    }
  }

  lifecycle {
    precondition {
      condition     = !local.own_eips || (!var.internal && length(var.eip_allocation_ids) == length(var.subnet_ids))
      error_message = "Give one of eip_allocation_ids for each subnet, and none for an internal NLB."
    }

    precondition {
      condition     = !(local.acm && local.acme)
      error_message = "Give acme_domains or certificate_arn, not both."
    }
  }
}

resource "aws_lb_target_group" "this" {
  for_each = local.listener_ports

  name        = "${var.name}-${each.key}"
  vpc_id      = var.vpc_id
  target_type = "ip"
  protocol    = "TCP"
  port        = local.container_ports[each.key]

  # The client's address comes in the PROXY header. Preserving it too would break calls from a replica to its own NLB.
  proxy_protocol_v2  = true
  preserve_client_ip = false

  # New connections can still arrive for a while after deregistration.
  deregistration_delay   = 120
  connection_termination = false

  # With ACME, the traffic port may speak TLS, and the plain one is always open.
  health_check {
    protocol            = "HTTP"
    path                = "/healthz"
    port                = local.acme ? tostring(local.container_ports.http) : "traffic-port"
    matcher             = "200"
    interval            = 10
    timeout             = 5
    healthy_threshold   = 2
    unhealthy_threshold = 2
  }

  # Otherwise two missed checks reset every connection that the replica holds.
  target_health_state {
    enable_unhealthy_connection_termination = false
  }
}

resource "aws_lb_listener" "this" {
  for_each = local.listener_ports

  load_balancer_arn = aws_lb.this.arn
  port              = each.value
  protocol          = each.key == "https" && local.acm ? "TLS" : "TCP"
  certificate_arn   = each.key == "https" && local.acm ? var.certificate_arn : null
  ssl_policy        = each.key == "https" && local.acm ? "ELBSecurityPolicy-TLS13-1-2-Res-2021-06" : null
  alpn_policy       = each.key == "https" && local.acm ? "HTTP2Preferred" : null

  default_action {
    type             = "forward"
    target_group_arn = aws_lb_target_group.this[each.key].arn
  }
}

resource "aws_route53_record" "this" {
  count = var.record_name != "" ? 1 : 0

  zone_id = var.zone_id
  name    = var.record_name
  type    = "A"

  alias {
    name                   = aws_lb.this.dns_name
    zone_id                = aws_lb.this.zone_id
    evaluate_target_health = false
  }

  lifecycle {
    precondition {
      condition     = var.zone_id != ""
      error_message = "record_name needs zone_id."
    }
  }
}
