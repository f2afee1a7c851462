data "aws_partition" "current" {}

data "aws_region" "current" {}

data "aws_caller_identity" "current" {}

locals {
  partition = data.aws_partition.current.partition
  region    = data.aws_region.current.region
  account   = data.aws_caller_identity.current.account_id

  fargate         = var.launch_type == "FARGATE"
  private_subnets = length(var.task_subnet_ids) > 0
  task_subnets    = local.private_subnets ? var.task_subnet_ids : var.subnet_ids
  # In a public subnet, this is a task's only way to AWS and the registry. EC2 tasks cannot have one.
  public_tasks = local.fargate && !local.private_subnets && !var.internal
}

resource "aws_cloudwatch_log_group" "this" {
  #checkov:skip=CKV_AWS_158:Logs are encrypted with a key of AWS, and hold no query, header or body.
  #checkov:skip=CKV_AWS_338:Retention is an input. Access logs hold client addresses, so the default is short.
  name              = "/berthgate/${var.name}"
  retention_in_days = var.log_retention_days
}

resource "aws_ecs_task_definition" "this" {
  family                   = var.name
  requires_compatibilities = [var.launch_type]
  network_mode             = "awsvpc"
  cpu                      = var.cpu
  memory                   = var.memory
  execution_role_arn       = aws_iam_role.execution.arn
  task_role_arn            = aws_iam_role.task.arn

  runtime_platform {
    operating_system_family = "LINUX"
    cpu_architecture        = var.architecture
  }

  volume {
    name = "scratch"
  }

  container_definitions = jsonencode([{
    name         = "berthgate"
    image        = var.image
    essential    = true
    command      = ["run"]
    environment  = [for name, value in local.environment : { name = name, value = value } if value != ""]
    portMappings = [for port in concat(values(local.container_ports), [local.admin_port]) : { containerPort = port }]

    readonlyRootFilesystem = true
    linuxParameters        = { capabilities = { drop = ["ALL"] } }
    # The image's TMPDIR, whose VOLUME gives this mount its owner.
    mountPoints = [{ sourceVolume = "scratch", containerPath = "/scratch", readOnly = false }]
    # max_connections follows from this limit, whose default differs between Fargate and EC2.
    ulimits = [{ name = "nofile", softLimit = 65535, hardLimit = 65535 }]
    # The drain takes up to 25 s, and removing the event queue and flushing logs up to 4 s more.
    stopTimeout = 30

    healthCheck = {
      command     = ["CMD", "/usr/local/bin/berthgate", "healthcheck"]
      interval    = 10
      timeout     = 5
      retries     = 3
      startPeriod = 30
    }

    logConfiguration = {
      logDriver = "awslogs"
      options = {
        awslogs-group         = aws_cloudwatch_log_group.this.name
        awslogs-region        = local.region
        awslogs-stream-prefix = "replica"
        mode                  = "non-blocking"
      }
    }
  }])

  lifecycle {
    precondition {
      condition     = !local.own_file || (var.extra_config == "" && var.preview_config == "" && length(var.allowed_hosts) == 0)
      error_message = "With config_s3_uri, put extra_config, preview_config and allowed_hosts in that file."
    }

    precondition {
      condition     = !local.previews || (length(var.preview_task_definitions) > 0 && length(var.preview_role_arns) > 0)
      error_message = "preview_domain needs preview_task_definitions and preview_role_arns."
    }

    precondition {
      condition     = !local.previews || var.preview_token != "" || var.preview_config != "" || local.own_file
      error_message = "Previews need a login. Give preview_token, or name one in preview_config."
    }

    precondition {
      condition     = local.previews || "${var.preview_token}${var.preview_zone_id}${var.preview_config}" == ""
      error_message = "preview_token, preview_zone_id and preview_config need preview_domain."
    }
  }
}

resource "aws_ecs_service" "this" {
  name            = var.name
  cluster         = "arn:${local.partition}:ecs:${local.region}:${local.account}:cluster/${var.cluster}"
  task_definition = aws_ecs_task_definition.this.arn
  launch_type     = var.launch_type
  desired_count   = var.min_replicas
  propagate_tags  = "SERVICE"

  deployment_minimum_healthy_percent = 100
  deployment_maximum_percent         = 200
  health_check_grace_period_seconds  = 60
  availability_zone_rebalancing      = "ENABLED"
  wait_for_steady_state              = true

  deployment_circuit_breaker {
    enable   = true
    rollback = true
  }

  network_configuration {
    subnets          = local.task_subnets
    security_groups  = [aws_security_group.task.id]
    assign_public_ip = local.public_tasks
  }

  dynamic "load_balancer" {
    for_each = local.listener_ports

    content {
      target_group_arn = aws_lb_target_group.this[load_balancer.key].arn
      container_name   = "berthgate"
      container_port   = local.container_ports[load_balancer.key]
    }
  }

  # Fargate spreads over zones by itself, and refuses a strategy.
  dynamic "ordered_placement_strategy" {
    for_each = local.fargate ? [] : ["attribute:ecs.availability-zone", "instanceId"]

    content {
      type  = "spread"
      field = ordered_placement_strategy.value
    }
  }

  # A replica that starts before these exist fails, and counts towards the circuit breaker.
  depends_on = [
    aws_lb_listener.this,
    aws_iam_role_policy.execution,
    aws_iam_role_policy.task,
    aws_iam_role_policy_attachment.task,
    aws_vpc_security_group_egress_rule.nlb_to_tasks,
    aws_vpc_security_group_egress_rule.tasks,
    aws_vpc_security_group_ingress_rule.tasks_from_nlb,
  ]

  # Auto scaling owns the count.
  lifecycle {
    ignore_changes = [desired_count]
  }
}

resource "aws_appautoscaling_target" "this" {
  service_namespace  = "ecs"
  scalable_dimension = "ecs:service:DesiredCount"
  resource_id        = "service/${var.cluster}/${aws_ecs_service.this.name}"
  min_capacity       = var.min_replicas
  max_capacity       = var.max_replicas

  lifecycle {
    precondition {
      condition     = var.max_replicas >= var.min_replicas
      error_message = "max_replicas is below min_replicas."
    }
  }
}

resource "aws_appautoscaling_policy" "cpu" {
  name               = "${var.name}-cpu"
  policy_type        = "TargetTrackingScaling"
  service_namespace  = aws_appautoscaling_target.this.service_namespace
  scalable_dimension = aws_appautoscaling_target.this.scalable_dimension
  resource_id        = aws_appautoscaling_target.this.resource_id

  target_tracking_scaling_policy_configuration {
    # At half load, one of two replicas can take over from the other.
    target_value       = 50
    scale_out_cooldown = 60
    scale_in_cooldown  = 600

    predefined_metric_specification {
      predefined_metric_type = "ECSServiceAverageCPUUtilization"
    }
  }
}
