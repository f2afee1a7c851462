locals {
  assumed_by_tasks = jsonencode({
    Version = "2012-10-17"
    Statement = [{
      Effect    = "Allow"
      Principal = { Service = "ecs-tasks.amazonaws.com" }
      Action    = "sts:AssumeRole"
      Condition = { StringEquals = { "aws:SourceAccount" = local.account } }
    }]
  })

  # Empty unless the image is in a private ECR repository.
  repositories = [
    for part in regexall("^([0-9]{12})[.]dkr[.]ecr[.]([a-z0-9-]+)[.][^/]+/([^:@]+)", var.image) :
    "arn:${local.partition}:ecr:${part[1]}:${part[0]}:repository/${part[2]}"
  ]

  execution_statements = [
    {
      Sid      = "WriteLogs"
      Action   = ["logs:CreateLogStream", "logs:PutLogEvents"]
      Resource = ["${aws_cloudwatch_log_group.this.arn}:*"]
    },
    {
      Sid      = "LogInToEcr"
      Action   = ["ecr:GetAuthorizationToken"]
      Resource = [for repository in local.repositories : "*"]
    },
    {
      Sid      = "PullImage"
      Action   = ["ecr:BatchCheckLayerAvailability", "ecr:BatchGetImage", "ecr:GetDownloadUrlForLayer"]
      Resource = local.repositories
    },
  ]

  watches_namespaces = length(var.watch_namespaces) > 0
  # Instances in Cloud Map can lead to any cluster.
  readable_clusters = local.watches_namespaces ? ["*"] : distinct(concat(local.clusters, local.previews ? [local.preview_cluster] : []))
  reads_clusters    = local.discovering || local.previews

  ecs           = "arn:${local.partition}:ecs:${local.region}:${local.account}"
  services      = local.watches_namespaces ? ["${local.ecs}:service/*"] : [for name in local.clusters : "${local.ecs}:service/${name}/*"]
  preview_tasks = local.previews ? ["${local.ecs}:task/${local.preview_cluster}/*"] : []

  secrets    = compact(values(local.secret_inputs))
  parameters = [for input in local.secrets : input if can(regex("^arn:[^:]+:ssm:", input))]
  # Both leave out :json-key:version-stage:version-id.
  secret_names = flatten([for input in local.secrets : regexall("^secretsmanager:([^:]+)", input)])
  secret_arns  = flatten([for input in local.secrets : regexall("^arn:[^:]+:secretsmanager:[^:]+:[^:]+:secret:[^:]+", input)])
  # IAM judges by a secret's whole ARN, which ends in six random characters.
  managed_secrets = distinct(concat(
    [for name in local.secret_names : "arn:${local.partition}:secretsmanager:${local.region}:${local.account}:secret:${name}-??????"],
    [for arn in local.secret_arns : can(regex("-[A-Za-z0-9]{6}$", arn)) ? arn : "${arn}-??????"],
  ))

  challenge_zones = local.acme ? compact([var.zone_id]) : []

  # What `berthgate iam-policy` prints. A statement with no resource belongs to a feature that is off.
  task_statements = [
    {
      Sid = "ReadCloudMap"
      Action = [
        "servicediscovery:DiscoverInstances",
        "servicediscovery:GetServiceAttributes",
        "servicediscovery:ListNamespaces",
        "servicediscovery:ListServices",
        "servicediscovery:ListTagsForResource",
      ]
      Resource = local.watches_namespaces ? ["*"] : []
    },
    {
      Sid = "ReadClusters"
      Action = [
        "ecs:DescribeContainerInstances",
        "ecs:DescribeServiceDeployments",
        "ecs:DescribeServices",
        "ecs:DescribeTasks",
        "ecs:ListServices",
        "ecs:ListTasks",
      ]
      Resource = local.reads_clusters ? ["*"] : []
      Condition = {
        ArnLike = { "ecs:cluster" = [for name in local.readable_clusters : "arn:*:ecs:*:*:cluster/${name}"] }
      }
    },
    {
      Sid      = "FindTaskAddresses"
      Action   = ["ec2:DescribeInstances", "ecs:DescribeTaskDefinition"]
      Resource = local.reads_clusters ? ["*"] : []
    },
    {
      Sid = "OwnEventQueues"
      Action = [
        "sqs:CreateQueue",
        "sqs:DeleteMessage",
        "sqs:DeleteQueue",
        "sqs:GetQueueAttributes",
        "sqs:ListQueueTags",
        "sqs:ReceiveMessage",
        "sqs:SetQueueAttributes",
        "sqs:TagQueue",
      ]
      # berthgate begins the names of its queues with a digest of the topic.
      Resource = [
        for topic in aws_sns_topic.events[*].arn :
        "arn:${local.partition}:sqs:${local.region}:${local.account}:berthgate-${substr(sha256(topic), 0, 8)}-*"
      ]
    },
    {
      Sid      = "FindOrphanedQueues"
      Action   = ["sqs:ListQueues"]
      Resource = local.discovering ? ["*"] : []
    },
    {
      Sid      = "SubscribeToEvents"
      Action   = ["sns:Subscribe", "sns:Unsubscribe"]
      Resource = aws_sns_topic.events[*].arn
    },
    {
      Sid      = "KeepState"
      Action   = ["s3:GetObject", "s3:PutObject"]
      Resource = [for bucket in aws_s3_bucket.state[*].arn : "${bucket}/berthgate/inventory.json"]
    },
    {
      Sid      = "SeeThatStateIsMissing"
      Action   = ["s3:ListBucket"]
      Resource = aws_s3_bucket.state[*].arn
    },
    {
      Sid    = "KeepCertificates"
      Action = ["s3:GetObject", "s3:PutObject"]
      Resource = [
        for pair in setproduct(aws_s3_bucket.state[*].arn, ["acme", "certs"]) :
        "${pair[0]}/berthgate/${pair[1]}/*" if local.acme
      ]
    },
    {
      Sid      = "NotifyOfOrders"
      Action   = ["sns:Publish"]
      Resource = local.acme ? compact([var.alarm_topic_arn]) : []
    },
    {
      Sid      = "AwaitChallenges"
      Action   = ["route53:GetChange"]
      Resource = [for zone in local.challenge_zones : "arn:${local.partition}:route53:::change/*"]
    },
    {
      Sid      = "PublishChallenges"
      Action   = ["route53:ChangeResourceRecordSets", "route53:ListResourceRecordSets"]
      Resource = [for zone in local.challenge_zones : "arn:${local.partition}:route53:::hostedzone/${zone}"]
      Condition = {
        "ForAllValues:StringLike" = { "route53:ChangeResourceRecordSetsNormalizedRecordNames" = ["_acme-challenge.*"] }
      }
    },
    {
      Sid       = "ScaleTaggedServices"
      Action    = ["ecs:UpdateService"]
      Resource  = var.wake_idle == "" ? local.services : []
      Condition = { Null = { "aws:ResourceTag/berthgate.wake.idle" = "false" } }
    },
    {
      Sid      = "ScaleServices"
      Action   = ["ecs:UpdateService"]
      Resource = var.wake_idle != "" ? local.services : []
    },
    # IAM judges this call by both the service and its deployment.
    {
      Sid    = "RollBackDeployments"
      Action = ["ecs:StopServiceDeployment"]
      Resource = flatten([
        for name in local.watches_namespaces ? ["*"] : local.clusters :
        ["${local.ecs}:service/${name}/*", "${local.ecs}:service-deployment/${name}/*/*"] if var.allow_rollback
      ])
    },
    {
      Sid      = "ShareActivity"
      Action   = ["s3:GetObject", "s3:PutObject"]
      Resource = [for bucket in aws_s3_bucket.state[*].arn : "${bucket}/berthgate/wake.json" if local.discovering]
    },
    {
      Sid       = "LaunchPreviews"
      Action    = ["ecs:RunTask"]
      Resource  = [for family in var.preview_task_definitions : "${local.ecs}:task-definition/${family}:*" if local.previews]
      Condition = { ArnLike = { "ecs:cluster" = "arn:*:ecs:*:*:cluster/${local.preview_cluster}" } }
    },
    {
      Sid       = "TagPreviews"
      Action    = ["ecs:TagResource"]
      Resource  = local.preview_tasks
      Condition = { StringEquals = { "ecs:CreateAction" = "RunTask" } }
    },
    # Narrower than `iam-policy`, which does not know the roles.
    {
      Sid       = "PassPreviewRoles"
      Action    = ["iam:PassRole"]
      Resource  = local.previews ? var.preview_role_arns : []
      Condition = { StringEquals = { "iam:PassedToService" = "ecs-tasks.amazonaws.com" } }
    },
    {
      Sid       = "StopPreviews"
      Action    = ["ecs:StopTask"]
      Resource  = local.preview_tasks
      Condition = { StringEquals = { "aws:ResourceTag/ManagedBy" = "Mirage" } }
    },
    {
      Sid       = "CountVisits"
      Action    = ["cloudwatch:PutMetricData"]
      Resource  = local.previews ? ["*"] : []
      Condition = { StringEquals = { "cloudwatch:namespace" = "mirage-ecs" } }
    },
    {
      Sid      = "ReadVisitsAndLogs"
      Action   = ["cloudwatch:GetMetricData", "logs:GetLogEvents"]
      Resource = local.previews ? ["*"] : []
    },
    {
      Sid      = "KeepPreviewLinks"
      Action   = ["route53:ChangeResourceRecordSets", "route53:GetHostedZone", "route53:ListResourceRecordSets"]
      Resource = [for zone in compact([var.preview_zone_id]) : "arn:${local.partition}:route53:::hostedzone/${zone}"]
    },
    {
      Sid      = "ReadConfiguration"
      Action   = ["s3:GetObject"]
      Resource = local.own_file ? ["arn:${local.partition}:s3:::${trimprefix(var.config_s3_uri, "s3://")}"] : []
    },
    {
      Sid      = "ReadSecrets"
      Action   = ["ssm:GetParameter"]
      Resource = local.parameters
    },
    {
      Sid      = "ReadManagedSecrets"
      Action   = ["secretsmanager:GetSecretValue"]
      Resource = local.managed_secrets
    },
  ]
}

resource "aws_iam_role" "execution" {
  name_prefix        = "${var.name}-execution-"
  assume_role_policy = local.assumed_by_tasks
}

resource "aws_iam_role_policy" "execution" {
  name = "start"
  role = aws_iam_role.execution.name
  policy = jsonencode({
    Version   = "2012-10-17"
    Statement = [for item in local.execution_statements : merge(item, { Effect = "Allow" }) if length(item.Resource) > 0]
  })
}

resource "aws_iam_role" "task" {
  name_prefix        = "${var.name}-task-"
  assume_role_policy = local.assumed_by_tasks
}

# IAM refuses an empty policy, and plain forwarding calls nothing.
resource "aws_iam_role_policy" "task" {
  count = local.keeps_state || local.own_file || local.previews || length(local.secrets) > 0 ? 1 : 0

  name = "berthgate"
  role = aws_iam_role.task.name
  policy = jsonencode({
    Version   = "2012-10-17"
    Statement = [for item in local.task_statements : merge(item, { Effect = "Allow" }) if length(item.Resource) > 0]
  })
}

resource "aws_iam_role_policy_attachment" "task" {
  count = var.task_policy_arn != "" ? 1 : 0

  role       = aws_iam_role.task.name
  policy_arn = var.task_policy_arn
}
