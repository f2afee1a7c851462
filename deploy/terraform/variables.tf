variable "image" {
  description = "The berthgate image, built from deploy/Dockerfile."
  type        = string
  nullable    = false

  validation {
    condition     = can(regex("^[^ ]+$", var.image))
    error_message = "Give an image reference."
  }
}

variable "vpc_id" {
  description = "The VPC of the NLB and the replicas."
  type        = string
  nullable    = false
}

variable "subnet_ids" {
  description = "Subnets for the NLB, one in each zone. Public ones, unless the NLB is internal."
  type        = list(string)
  nullable    = false

  validation {
    condition     = length(var.subnet_ids) >= 2
    error_message = "Give at least two subnets."
  }
}

variable "cluster" {
  description = "Name of the ECS cluster that runs the replicas."
  type        = string
  nullable    = false

  validation {
    condition     = can(regex("^[A-Za-z0-9_-]+$", var.cluster))
    error_message = "Give the name of the cluster, not its ARN."
  }
}

variable "name" {
  description = "Name of the ECS service and the NLB. Unique in the region."
  type        = string
  default     = "berthgate"
  nullable    = false

  validation {
    condition     = can(regex("^[a-z][a-z0-9-]{0,24}[a-z0-9]$", var.name))
    error_message = "Use 2 to 26 lower-case letters, digits and inner hyphens."
  }
}

variable "watch_clusters" {
  description = "Clusters whose tagged services get routes. With no other source of routes, the cluster of the replicas."
  type        = list(string)
  default     = []
  nullable    = false

  validation {
    condition     = alltrue([for item in var.watch_clusters : can(regex("^[A-Za-z0-9_-]+$", item))])
    error_message = "Give names of clusters, not ARNs."
  }
}

variable "watch_namespaces" {
  description = "Cloud Map namespaces whose tagged services get routes, by name or id."
  type        = list(string)
  default     = []
  nullable    = false

  validation {
    condition     = alltrue([for item in var.watch_namespaces : can(regex("^[^, ]+$", item))])
    error_message = "Give names or ids of namespaces."
  }
}

variable "allowed_hosts" {
  description = "Hosts and *.suffix patterns that tags may claim. Empty allows any."
  type        = list(string)
  default     = []
  nullable    = false

  validation {
    condition     = alltrue([for item in var.allowed_hosts : can(regex("^[A-Za-z0-9*._-]+$", item))])
    error_message = "Give host names or *.suffix patterns."
  }
}

variable "discovery_interval" {
  description = "Time between polls of ECS and Cloud Map."
  type        = string
  default     = "5s"
  nullable    = false

  validation {
    condition     = can(regex("^[0-9]+(ms|s|m)$", var.discovery_interval))
    error_message = "Give a duration such as 5s."
  }
}

variable "forward" {
  description = "URL that takes the requests that no other route takes."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^(https?://[^/ ]+/?)?$", var.forward))
    error_message = "Give http(s)://host[:port], with no path."
  }
}

variable "extra_config" {
  description = "More configuration, as top-level keys in block YAML. A key replaces the generated one."
  type        = string
  default     = ""
  nullable    = false
}

variable "config_s3_uri" {
  description = "Your own file, as s3://bucket/key, in place of the generated configuration."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^(s3://[^/]+/.+)?$", var.config_s3_uri))
    error_message = "Give s3://bucket/key."
  }
}

variable "sticky_secret" {
  description = "The SSM parameter or secret that signs sticky cookies."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^(arn:[a-z-]+:ssm:[a-z0-9-]+:[0-9]{12}:parameter/[A-Za-z0-9_./-]+|(arn:[a-z-]+:secretsmanager:[a-z0-9-]+:[0-9]{12}:secret|secretsmanager):[A-Za-z0-9/_+=.@-]+(:[A-Za-z0-9/_+=.@-]*){0,3})?$", var.sticky_secret))
    error_message = "Give its ARN or secretsmanager:NAME, not its value."
  }
}

variable "admin_token" {
  description = "The SSM parameter or secret whose value opens the dashboard and the admin API."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^(arn:[a-z-]+:ssm:[a-z0-9-]+:[0-9]{12}:parameter/[A-Za-z0-9_./-]+|(arn:[a-z-]+:secretsmanager:[a-z0-9-]+:[0-9]{12}:secret|secretsmanager):[A-Za-z0-9/_+=.@-]+(:[A-Za-z0-9/_+=.@-]*){0,3})?$", var.admin_token))
    error_message = "Give its ARN or secretsmanager:NAME, not its value."
  }
}

variable "task_policy_arn" {
  description = "A managed policy for the task role, for what your own configuration needs besides."
  type        = string
  default     = ""
  nullable    = false
}

variable "wake_idle" {
  description = "Scale every routed ECS service to zero after this long without a request. Empty leaves that to tags."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^([1-9][0-9]*(s|m|h))?$", var.wake_idle))
    error_message = "Give a duration such as 30m."
  }
}

variable "allow_rollback" {
  description = "Let berthgate roll back deployments in the watched clusters, where rollout.rollback asks for it."
  type        = bool
  default     = false
  nullable    = false
}

variable "preview_domain" {
  description = "Switches previews on, at NAME.domain. Their API and page are at previews.domain."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^([A-Za-z0-9][A-Za-z0-9.-]*)?$", var.preview_domain))
    error_message = "Give a domain, with no wildcard."
  }
}

variable "preview_cluster" {
  description = "Name of the ECS cluster that runs the previews. Empty uses the cluster of the replicas."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^[A-Za-z0-9_-]*$", var.preview_cluster))
    error_message = "Give the name of the cluster, not its ARN."
  }
}

variable "preview_task_definitions" {
  description = "The task definition families that may be launched, by name or as a pattern with *."
  type        = list(string)
  default     = []
  nullable    = false

  validation {
    condition     = alltrue([for item in var.preview_task_definitions : can(regex("^[A-Za-z0-9*_-]+$", item))])
    error_message = "Give families, with no revision."
  }
}

variable "preview_role_arns" {
  description = "The task roles and execution roles of those families. No other role can be passed to a preview."
  type        = list(string)
  default     = []
  nullable    = false

  validation {
    condition     = alltrue([for item in var.preview_role_arns : can(regex("^arn:[a-z-]+:iam::[0-9]{12}:role/[A-Za-z0-9_+=.@/-]+$", item))])
    error_message = "Give ARNs of roles, with no wildcard."
  }
}

variable "preview_token" {
  description = "The SSM parameter or secret whose value opens the API and the page of the previews."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^(arn:[a-z-]+:ssm:[a-z0-9-]+:[0-9]{12}:parameter/[A-Za-z0-9_./-]+|(arn:[a-z-]+:secretsmanager:[a-z0-9-]+:[0-9]{12}:secret|secretsmanager):[A-Za-z0-9/_+=.@-]+(:[A-Za-z0-9/_+=.@-]*){0,3})?$", var.preview_token))
    error_message = "Give its ARN or secretsmanager:NAME, not its value."
  }
}

variable "preview_zone_id" {
  description = "A Route 53 zone for the records by which the tasks of a preview find each other."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^[A-Za-z0-9]*$", var.preview_zone_id))
    error_message = "Give the id of the zone alone."
  }
}

variable "preview_config" {
  description = "More keys for previews, as a YAML or JSON map on one line. A key replaces the generated one."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^([{].*[}])?$", var.preview_config))
    error_message = "Give a map in braces, on one line."
  }
}

variable "internal" {
  description = "Make an internal NLB with no Elastic IPs, as for an API Gateway VPC link."
  type        = bool
  default     = false
  nullable    = false
}

variable "eip_allocation_ids" {
  description = "Your own Elastic IPs, one for each subnet and in the same order. Empty allocates new ones."
  type        = list(string)
  default     = []
  nullable    = false
}

variable "certificate_arn" {
  description = "An ACM certificate. The NLB then terminates TLS on port 443, and closes port 80."
  type        = string
  default     = ""
  nullable    = false
}

variable "keep_http" {
  description = "Keep port 80 open beside an ACM certificate. It redirects to HTTPS, unless the NLB is internal."
  type        = bool
  default     = false
  nullable    = false
}

variable "acme_domains" {
  description = "Names and *.suffix patterns for which berthgate gets certificates from Let's Encrypt, whose terms this accepts."
  type        = list(string)
  default     = []
  nullable    = false

  validation {
    condition     = alltrue([for item in var.acme_domains : can(regex("^([*][.])?[A-Za-z0-9][A-Za-z0-9.-]*$", item))])
    error_message = "Give host names or *.suffix patterns."
  }
}

variable "acme_email" {
  description = "The contact of the ACME account."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^([A-Za-z0-9._+-]+@[A-Za-z0-9.-]+)?$", var.acme_email))
    error_message = "Give one e-mail address."
  }
}

variable "allowed_cidrs" {
  description = "IPv4 networks that may connect to the NLB."
  type        = list(string)
  default     = ["0.0.0.0/0"]
  nullable    = false

  validation {
    condition     = length(var.allowed_cidrs) > 0 && alltrue([for cidr in var.allowed_cidrs : can(cidrnetmask(cidr))])
    error_message = "Give at least one IPv4 CIDR."
  }
}

variable "admin_cidr" {
  description = "An IPv4 network that may reach the admin port of the replicas, as Prometheus must."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^([0-9.]+/[0-9]+)?$", var.admin_cidr))
    error_message = "Give an IPv4 CIDR."
  }
}

variable "backend_security_group_id" {
  description = "A security group of your services, which gets a rule that lets the replicas in."
  type        = string
  default     = ""
  nullable    = false
}

variable "task_subnet_ids" {
  description = "Private subnets for the replicas, in the zones of the NLB. Empty uses the subnets of the NLB."
  type        = list(string)
  default     = []
  nullable    = false
}

variable "zone_id" {
  description = "The Route 53 zone of the record, and of the ACME domains, which are then proved by DNS-01."
  type        = string
  default     = ""
  nullable    = false

  validation {
    condition     = can(regex("^[A-Za-z0-9]*$", var.zone_id))
    error_message = "Give the id of the zone alone."
  }
}

variable "record_name" {
  description = "A name to point at the NLB, such as *.example.com."
  type        = string
  default     = ""
  nullable    = false
}

variable "launch_type" {
  description = "Where the replicas run."
  type        = string
  default     = "FARGATE"
  nullable    = false

  validation {
    condition     = contains(["FARGATE", "EC2"], var.launch_type)
    error_message = "Use FARGATE or EC2."
  }
}

variable "architecture" {
  description = "The processor that the image was built for."
  type        = string
  default     = "X86_64"
  nullable    = false

  validation {
    condition     = contains(["X86_64", "ARM64"], var.architecture)
    error_message = "Use X86_64 or ARM64."
  }
}

variable "cpu" {
  description = "CPU units for each replica. 1024 is one vCPU."
  type        = number
  default     = 256
  nullable    = false
}

variable "memory" {
  description = "MiB for each replica."
  type        = number
  default     = 512
  nullable    = false
}

variable "min_replicas" {
  description = "Fewest replicas."
  type        = number
  default     = 2
  nullable    = false

  validation {
    condition     = var.min_replicas >= 2
    error_message = "One replica would be a single point of failure."
  }
}

variable "max_replicas" {
  description = "Most replicas that auto scaling starts."
  type        = number
  default     = 6
  nullable    = false

  validation {
    condition     = var.max_replicas >= 2
    error_message = "Allow at least two replicas."
  }
}

variable "log_retention_days" {
  description = "Days to keep logs, from the periods that CloudWatch Logs offers."
  type        = number
  default     = 30
  nullable    = false
}

variable "alarm_topic_arn" {
  description = "An SNS topic that is told of alarms and of ACME orders."
  type        = string
  default     = ""
  nullable    = false
}
