AWSTemplateFormatVersion: "2010-09-09"
Description: An example task definition, with berthgate's sidecar beside an application

# To use the sidecar in your own template, copy the second container. docs/sidecar.md explains it.
Parameters:
  Image:
    Description: The berthgate image, built from deploy/Dockerfile.
    Type: String
    AllowedPattern: "[^ ]+"
    ConstraintDescription: Give an image reference.
  ApplicationContainer:
    Description: Name of the container whose SIGTERM is held back.
    Type: String
    Default: app
    AllowedPattern: "[A-Za-z0-9_-]{1,255}"
    ConstraintDescription: Use letters, digits, hyphens and underscores.
  HealthCheckUrl:
    Description: Where the sidecar checks the application, as http://127.0.0.1:PORT/PATH or tcp://127.0.0.1:PORT.
    Type: String
    AllowedPattern: "http://[^/@ ]+(/[^ ]*)?|tcp://[^/@ ]+:[0-9]+"
    ConstraintDescription: Give http://HOST:PORT/PATH or tcp://HOST:PORT, with no user or password.
  LingerSeconds:
    Description: How long the application goes on serving once ECS stops the task.
    Type: Number
    Default: 15
    MinValue: 1
    MaxValue: 115
    ConstraintDescription: Give 1 to 115 seconds, to fit the sidecar's StopTimeout of 120.
  StartPeriodSeconds:
    Description: How long the application may take to start before failed health checks count.
    Type: Number
    Default: 60
    MinValue: 0
    MaxValue: 300
  ApplicationImage:
    Description: The image of the application.
    Type: String
  ApplicationPort:
    Description: The port on which the application listens.
    Type: Number
    Default: 8000
    MinValue: 1
    MaxValue: 65535
  ExecutionRoleArn:
    Description: A role with which ECS can pull both images and write logs.
    Type: String

Resources:
  LogGroup:
    Type: AWS::Logs::LogGroup
    #checkov:skip=CKV_AWS_158:Logs are encrypted with a key of AWS.
    Properties:
      RetentionInDays: 30

  TaskDefinition:
    Type: AWS::ECS::TaskDefinition
    Properties:
      Family: !Ref AWS::StackName
      RequiresCompatibilities: [FARGATE]
      # In this mode the containers share 127.0.0.1.
      NetworkMode: awsvpc
      Cpu: "256"
      Memory: "512"
      ExecutionRoleArn: !Ref ExecutionRoleArn
      ContainerDefinitions:
        - Name: !Ref ApplicationContainer
          Image: !Ref ApplicationImage
          Essential: true
          PortMappings: [{ContainerPort: !Ref ApplicationPort}]
          LogConfiguration:
            LogDriver: awslogs
            Options:
              awslogs-group: !Ref LogGroup
              awslogs-region: !Ref AWS::Region
              awslogs-stream-prefix: task

        - Name: berthgate-sidecar
          Image: !Ref Image
          # Only the health check of an essential container counts for the task.
          Essential: true
          Command: [sidecar, --linger, !Sub "${LingerSeconds}s"]
          # ECS stops containers in reverse order, so the application gets its SIGTERM once the sidecar has exited.
          DependsOn: [{ContainerName: !Ref ApplicationContainer, Condition: START}]
          # The most that Fargate allows. It adds no wait, since the sidecar exits by itself.
          StopTimeout: 120
          # The image has no shell, and a health check does not use its entry point.
          HealthCheck:
            Command: [CMD, /usr/local/bin/berthgate, healthcheck, --url, !Ref HealthCheckUrl]
            Interval: 10
            Timeout: 5
            Retries: 3
            StartPeriod: !Ref StartPeriodSeconds
          # On EC2, a task with no memory of its own needs a figure for each container.
          MemoryReservation: 16
          User: "65532:65532"
          ReadonlyRootFilesystem: true
          LinuxParameters: {Capabilities: {Drop: [ALL]}}
          LogConfiguration:
            LogDriver: awslogs
            Options:
              awslogs-group: !Ref LogGroup
              awslogs-region: !Ref AWS::Region
              awslogs-stream-prefix: task

Outputs:
  TaskDefinitionArn:
    Description: The task definition to give to a service.
    Value: !Ref TaskDefinition
