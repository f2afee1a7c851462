variable "image" {
  description = "The berthgate image, built from deploy/Dockerfile."
  type        = string
  nullable    = false

  validation {
    condition     = can(regex("^[^ ]+$", var.image))
    error_message = "Give an image reference."
  }
}

variable "application_container" {
  description = "Name of the container whose SIGTERM is held back."
  type        = string
  default     = "app"
  nullable    = false

  validation {
    condition     = can(regex("^[A-Za-z0-9_-]{1,255}$", var.application_container))
    error_message = "Give the name of a container in the same task definition."
  }
}

variable "health_check_url" {
  description = "Where the sidecar checks the application, as http://127.0.0.1:PORT/PATH or tcp://127.0.0.1:PORT."
  type        = string
  nullable    = false

  validation {
    condition     = can(regex("^(http://[^/@ ]+(/[^ ]*)?|tcp://[^/@ ]+:[0-9]+)$", var.health_check_url))
    error_message = "Give http://HOST:PORT/PATH or tcp://HOST:PORT, with no user or password."
  }
}

variable "linger_seconds" {
  description = "How long the application goes on serving once ECS stops the task."
  type        = number
  default     = 15
  nullable    = false

  validation {
    condition     = var.linger_seconds >= 1 && var.linger_seconds <= 115
    error_message = "Give 1 to 115 seconds, to fit the sidecar's stopTimeout of 120."
  }
}

variable "start_period_seconds" {
  description = "How long the application may take to start before failed health checks count."
  type        = number
  default     = 60
  nullable    = false

  validation {
    condition     = contains(range(301), var.start_period_seconds)
    error_message = "ECS takes a whole number of seconds from 0 to 300."
  }
}

variable "log_configuration" {
  description = "The sidecar's logConfiguration, spelled as in the ECS API. Without one, its few lines are not kept."
  type        = any
  default     = null
}
