# This module creates nothing. docs/sidecar.md explains the container.

locals {
  container = {
    name  = "berthgate-sidecar"
    image = var.image
    # Only the health check of an essential container counts for the task.
    essential = true
    command   = ["sidecar", "--linger", "${var.linger_seconds}s"]
    # ECS stops containers in reverse order, so the application gets its SIGTERM once the sidecar has exited.
    dependsOn = [{ containerName = var.application_container, condition = "START" }]
    # The most that Fargate allows. It adds no wait, since the sidecar exits by itself.
    stopTimeout = 120

    # The image has no shell, and a health check does not use its entry point.
    healthCheck = {
      command     = ["CMD", "/usr/local/bin/berthgate", "healthcheck", "--url", var.health_check_url]
      interval    = 10
      timeout     = 5
      retries     = 3
      startPeriod = var.start_period_seconds
    }

    # On EC2, a task with no memory of its own needs a figure for each container.
    memoryReservation      = 16
    user                   = "65532:65532"
    readonlyRootFilesystem = true
    linuxParameters        = { capabilities = { drop = ["ALL"] } }
    logConfiguration       = var.log_configuration
  }
}

output "container_definition" {
  description = "The sidecar, to put beside the application in the jsonencode() of container_definitions."
  value       = { for key, value in local.container : key => value if value != null }
}
