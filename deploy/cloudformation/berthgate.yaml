AWSTemplateFormatVersion: "2010-09-09"
Description: berthgate on ECS, behind an NLB with static IP addresses

# Each level is indented as little as YAML allows, to stay under the 51,200 bytes that deploy without S3.
# Lists are strings with commas, because only a pattern can limit their length.
Parameters:
 Image:
  Description: The berthgate image, built from deploy/Dockerfile.
  Type: String
  AllowedPattern: "[^ ]+"
  ConstraintDescription: Give an image reference.
 VpcId:
  Description: The VPC of the NLB and the replicas.
  Type: AWS::EC2::VPC::Id
 SubnetIds:
  Description: Subnets for the NLB, one in each zone. Public ones, unless the NLB is internal.
  Type: String
  AllowedPattern: "subnet-[0-9a-f]+(,subnet-[0-9a-f]+){1,2}"
  ConstraintDescription: Give two or three subnets, separated by commas.
 Cluster:
  Description: Name of the ECS cluster that runs the replicas.
  Type: String
  AllowedPattern: "[A-Za-z0-9_-]+"
  ConstraintDescription: Give the name of the cluster, not its ARN.
 Name:
  Description: Name of the ECS service and the NLB. Unique in the region.
  Type: String
  Default: berthgate
  AllowedPattern: "[a-z][a-z0-9-]{0,24}[a-z0-9]"
  ConstraintDescription: Use 2 to 26 lower-case letters, digits and inner hyphens.
 WatchClusters:
  Description: Clusters whose tagged services get routes. With no other source of routes, the cluster of the replicas.
  Type: String
  Default: ""
  AllowedPattern: "([A-Za-z0-9_-]+(,[A-Za-z0-9_-]+)*)?"
  ConstraintDescription: Give names of clusters, not ARNs.
 WatchNamespaces:
  Description: Cloud Map namespaces whose tagged services get routes, by name or id.
  Type: String
  Default: ""
  AllowedPattern: "([^, ]+(,[^, ]+)*)?"
  ConstraintDescription: Give names or ids of namespaces.
 AllowedHosts:
  Description: Hosts and *.suffix patterns that tags may claim. Empty allows any.
  Type: String
  Default: ""
  AllowedPattern: "([A-Za-z0-9*._-]+(,[A-Za-z0-9*._-]+)*)?"
  ConstraintDescription: "Give host names or *.suffix patterns."
 DiscoveryInterval:
  Description: Time between polls of ECS and Cloud Map.
  Type: String
  Default: 5s
  AllowedPattern: "[0-9]+(ms|s|m)"
  ConstraintDescription: Give a duration such as 5s.
 Forward:
  Description: URL that takes the requests that no other route takes.
  Type: String
  Default: ""
  AllowedPattern: "(https?://[^/ ]+/?)?"
  ConstraintDescription: "Give http(s)://host[:port], with no path."
 ExtraConfig:
  Description: More configuration, as top-level keys in block YAML. A key replaces the generated one.
  Type: String
  Default: ""
 ConfigS3Uri:
  Description: Your own file, as s3://bucket/key, in place of the generated configuration.
  Type: String
  Default: ""
  AllowedPattern: "(s3://[^/]+/.+)?"
  ConstraintDescription: Give s3://bucket/key.
 StickySecret:
  Description: The SSM parameter or secret that signs sticky cookies.
  Type: String
  Default: ""
  AllowedPattern: '(arn:[a-z-]+:ssm:[a-z0-9-]+:\d{12}:parameter/[\w./-]+|(arn:[a-z-]+:secretsmanager:[a-z0-9-]+:\d{12}:secret|secretsmanager):[\w/+=.@-]+(:[\w/+=.@-]*){0,3})?'
  ConstraintDescription: Give its ARN or secretsmanager:NAME, not its value.
 AdminToken:
  Description: The SSM parameter or secret whose value opens the dashboard and the admin API.
  Type: String
  Default: ""
  AllowedPattern: '(arn:[a-z-]+:ssm:[a-z0-9-]+:\d{12}:parameter/[\w./-]+|(arn:[a-z-]+:secretsmanager:[a-z0-9-]+:\d{12}:secret|secretsmanager):[\w/+=.@-]+(:[\w/+=.@-]*){0,3})?'
  ConstraintDescription: Give its ARN or secretsmanager:NAME, not its value.
 TaskPolicyArn:
  Description: A managed policy for the task role, for what your own configuration needs besides.
  Type: String
  Default: ""
 WakeIdle:
  Description: Scale every routed ECS service to zero after this long without a request. Empty leaves that to tags.
  Type: String
  Default: ""
  AllowedPattern: "([1-9][0-9]*(s|m|h))?"
  ConstraintDescription: Give a duration such as 30m.
 AllowRollback:
  Description: Let berthgate roll back deployments in the watched clusters, where rollout.rollback asks for it.
  Type: String
  Default: "false"
  AllowedValues: ["true", "false"]
 PreviewDomain:
  Description: Switches previews on, at NAME.domain. Their API and page are at previews.domain.
  Type: String
  Default: ""
  AllowedPattern: "([A-Za-z0-9][A-Za-z0-9.-]*)?"
  ConstraintDescription: Give a domain, with no wildcard.
 PreviewCluster:
  Description: Name of the ECS cluster that runs the previews. Empty uses the cluster of the replicas.
  Type: String
  Default: ""
  AllowedPattern: "[A-Za-z0-9_-]*"
  ConstraintDescription: Give the name of the cluster, not its ARN.
 PreviewTaskDefinitions:
  Description: The task definition families that may be launched, by name or as a pattern with *.
  Type: String
  Default: ""
  AllowedPattern: "([A-Za-z0-9*_-]+(,[A-Za-z0-9*_-]+)*)?"
  ConstraintDescription: Give families, with no revision.
 PreviewRoleArns:
  Description: The task roles and execution roles of those families. No other role can be passed to a preview.
  Type: String
  Default: ""
  AllowedPattern: >-
   (arn:[a-z-]+:iam::[0-9]{12}:role/[A-Za-z0-9_+=.@/-]+(,arn:[a-z-]+:iam::[0-9]{12}:role/[A-Za-z0-9_+=.@/-]+)*)?
  ConstraintDescription: Give ARNs of roles, with no wildcard.
 PreviewToken:
  Description: The SSM parameter or secret whose value opens the API and the page of the previews.
  Type: String
  Default: ""
  AllowedPattern: '(arn:[a-z-]+:ssm:[a-z0-9-]+:\d{12}:parameter/[\w./-]+|(arn:[a-z-]+:secretsmanager:[a-z0-9-]+:\d{12}:secret|secretsmanager):[\w/+=.@-]+(:[\w/+=.@-]*){0,3})?'
  ConstraintDescription: Give its ARN or secretsmanager:NAME, not its value.
 PreviewZoneId:
  Description: A Route 53 zone for the records by which the tasks of a preview find each other.
  Type: String
  Default: ""
  AllowedPattern: "[A-Za-z0-9]*"
  ConstraintDescription: Give the id of the zone alone.
 PreviewConfig:
  Description: More keys for previews, as a YAML or JSON map on one line. A key replaces the generated one.
  Type: String
  Default: ""
  AllowedPattern: "([{].*[}])?"
  ConstraintDescription: Give a map in braces, on one line.
 Internal:
  Description: Make an internal NLB with no Elastic IPs, as for an API Gateway VPC link.
  Type: String
  Default: "false"
  AllowedValues: ["true", "false"]
 EipAllocationIds:
  Description: Your own Elastic IPs, one for each subnet and in the same order. Empty allocates new ones.
  Type: String
  Default: ""
  AllowedPattern: "(eipalloc-[0-9a-f]+(,eipalloc-[0-9a-f]+){1,2})?"
  ConstraintDescription: Give one allocation id for each subnet, separated by commas.
 CertificateArn:
  Description: An ACM certificate. The NLB then terminates TLS on port 443, and closes port 80.
  Type: String
  Default: ""
 KeepHttp:
  Description: Keep port 80 open beside an ACM certificate. It redirects to HTTPS, unless the NLB is internal.
  Type: String
  Default: "false"
  AllowedValues: ["true", "false"]
 AcmeDomains:
  Description: >-
   Names and *.suffix patterns for which berthgate gets certificates from Let's Encrypt, whose terms this accepts.
  Type: String
  Default: ""
  AllowedPattern: "(([*][.])?[A-Za-z0-9][A-Za-z0-9.-]*(,([*][.])?[A-Za-z0-9][A-Za-z0-9.-]*)*)?"
  ConstraintDescription: "Give host names or *.suffix patterns."
 AcmeEmail:
  Description: The contact of the ACME account.
  Type: String
  Default: ""
  AllowedPattern: "([A-Za-z0-9._+-]+@[A-Za-z0-9.-]+)?"
  ConstraintDescription: Give one e-mail address.
 AllowedCidrs:
  Description: IPv4 networks that may connect to the NLB.
  Type: String
  Default: 0.0.0.0/0
  AllowedPattern: "[0-9.]+/[0-9]+(,[0-9.]+/[0-9]+){0,3}"
  ConstraintDescription: Give one to four IPv4 CIDRs, separated by commas.
 AdminCidr:
  Description: An IPv4 network that may reach the admin port of the replicas, as Prometheus must.
  Type: String
  Default: ""
  AllowedPattern: "([0-9.]+/[0-9]+)?"
  ConstraintDescription: Give an IPv4 CIDR.
 BackendSecurityGroupId:
  Description: A security group of your services, which gets a rule that lets the replicas in.
  Type: String
  Default: ""
 TaskSubnetIds:
  Description: Private subnets for the replicas, in the zones of the NLB. Empty uses the subnets of the NLB.
  Type: String
  Default: ""
  AllowedPattern: "(subnet-[0-9a-f]+(,subnet-[0-9a-f]+)*)?"
  ConstraintDescription: Give subnets, separated by commas.
 ZoneId:
  Description: The Route 53 zone of the record, and of the ACME domains, which are then proved by DNS-01.
  Type: String
  Default: ""
  AllowedPattern: "[A-Za-z0-9]*"
  ConstraintDescription: Give the id of the zone alone.
 RecordName:
  Description: A name to point at the NLB, such as *.example.com.
  Type: String
  Default: ""
 LaunchType:
  Description: Where the replicas run.
  Type: String
  Default: FARGATE
  AllowedValues: [FARGATE, EC2]
 Architecture:
  Description: The processor that the image was built for.
  Type: String
  Default: X86_64
  AllowedValues: [X86_64, ARM64]
 Cpu:
  Description: CPU units for each replica. 1024 is one vCPU.
  Type: Number
  Default: 256
 Memory:
  Description: MiB for each replica.
  Type: Number
  Default: 512
 MinReplicas:
  Description: Fewest replicas.
  Type: Number
  Default: 2
  MinValue: 2
 MaxReplicas:
  Description: Most replicas that auto scaling starts.
  Type: Number
  Default: 6
  MinValue: 2
 LogRetentionDays:
  Description: Days to keep logs, from the periods that CloudWatch Logs offers.
  Type: Number
  Default: 30
 AlarmTopicArn:
  Description: An SNS topic that is told of alarms and of ACME orders.
  Type: String
  Default: ""

Rules:
 InternalHasNoElasticIps:
  RuleCondition: !Equals [!Ref Internal, "true"]
  Assertions:
  - Assert: !Equals [!Ref EipAllocationIds, ""]
    AssertDescription: An internal NLB takes no EipAllocationIds.
 RecordHasZone:
  RuleCondition: !Not [!Equals [!Ref RecordName, ""]]
  Assertions:
  - Assert: !Not [!Equals [!Ref ZoneId, ""]]
    AssertDescription: RecordName needs ZoneId.
 OneSourceOfCertificates:
  RuleCondition: !Not [!Equals [!Ref AcmeDomains, ""]]
  Assertions:
  - Assert: !Equals [!Ref CertificateArn, ""]
    AssertDescription: Give AcmeDomains or CertificateArn, not both.
 OwnFileIsWhole:
  RuleCondition: !Not [!Equals [!Ref ConfigS3Uri, ""]]
  Assertions:
  - Assert: !And [!Equals [!Ref ExtraConfig, ""], !Equals [!Ref PreviewConfig, ""], !Equals [!Ref AllowedHosts, ""]]
    AssertDescription: With ConfigS3Uri, put ExtraConfig, PreviewConfig and AllowedHosts in that file.
 PreviewsAreLimited:
  RuleCondition: !Not [!Equals [!Ref PreviewDomain, ""]]
  Assertions:
  - Assert: !Not [!Or [!Equals [!Ref PreviewTaskDefinitions, ""], !Equals [!Ref PreviewRoleArns, ""]]]
    AssertDescription: PreviewDomain needs PreviewTaskDefinitions and PreviewRoleArns.
  - Assert: !Not
    - !And [!Equals [!Ref PreviewToken, ""], !Equals [!Ref PreviewConfig, ""], !Equals [!Ref ConfigS3Uri, ""]]
    AssertDescription: Previews need a login. Give PreviewToken, or name one in PreviewConfig.
 PreviewsHaveDomain:
  RuleCondition: !Equals [!Ref PreviewDomain, ""]
  Assertions:
  - Assert: !And [!Equals [!Ref PreviewToken, ""], !Equals [!Ref PreviewZoneId, ""], !Equals [!Ref PreviewConfig, ""]]
    AssertDescription: PreviewToken, PreviewZoneId and PreviewConfig need PreviewDomain.

Conditions:
 OwnFile: !Not [!Equals [!Ref ConfigS3Uri, ""]]
 Forwards: !Not [!Equals [!Ref Forward, ""]]
 WatchesClusters: !Not [!Equals [!Ref WatchClusters, ""]]
 WatchesNamespaces: !Not [!Equals [!Ref WatchNamespaces, ""]]
 HasSource: !Or [!Condition WatchesClusters, !Condition WatchesNamespaces, !Condition Forwards, !Condition OwnFile]
 Discovering: !Or [!Condition WatchesClusters, !Condition WatchesNamespaces, !Not [!Condition HasSource]]
 LimitsHosts: !Not [!Equals [!Ref AllowedHosts, ""]]
 HasStickySecret: !Not [!Equals [!Ref StickySecret, ""]]
 HasAdminToken: !Not [!Equals [!Ref AdminToken, ""]]
 HasPreviewToken: !Not [!Equals [!Ref PreviewToken, ""]]
 StickyInSsm: !Equals [!Select [0, !Split ["secretsmanager:", !Ref StickySecret]], !Ref StickySecret]
 StickyByName: !Equals [!Select [0, !Split [":", !Ref StickySecret]], secretsmanager]
 AdminInSsm: !Equals [!Select [0, !Split ["secretsmanager:", !Ref AdminToken]], !Ref AdminToken]
 AdminByName: !Equals [!Select [0, !Split [":", !Ref AdminToken]], secretsmanager]
 PreviewInSsm: !Equals [!Select [0, !Split ["secretsmanager:", !Ref PreviewToken]], !Ref PreviewToken]
 PreviewByName: !Equals [!Select [0, !Split [":", !Ref PreviewToken]], secretsmanager]
 HasSecrets: !Or [!Condition HasStickySecret, !Condition HasAdminToken, !Condition HasPreviewToken]
 WakesAll: !Not [!Equals [!Ref WakeIdle, ""]]
 RollsBack: !And [!Condition Discovering, !Equals [!Ref AllowRollback, "true"]]
 Previews: !And [!Not [!Equals [!Ref PreviewDomain, ""]], !Not [!Equals [!Ref PreviewRoleArns, ""]]]
 HasPreviewCluster: !Not [!Equals [!Ref PreviewCluster, ""]]
 HasPreviewConfig: !Not [!Equals [!Ref PreviewConfig, ""]]
 Links: !Not [!Equals [!Ref PreviewZoneId, ""]]
 ReadsClusters: !Or [!Condition Discovering, !Condition Previews]
 # The NLB terminates TLS with a certificate from ACM, and berthgate with those from ACME.
 Acm: !Not [!Equals [!Ref CertificateArn, ""]]
 Acme: !Not [!Equals [!Ref AcmeDomains, ""]]
 HasAcmeEmail: !Not [!Equals [!Ref AcmeEmail, ""]]
 ProvesByDns: !And [!Condition Acme, !Not [!Equals [!Ref ZoneId, ""]]]
 KeepsState: !Or [!Condition Discovering, !Condition Acme]
 CallsAws: !Or [!Condition KeepsState, !Condition OwnFile, !Condition Previews, !Condition HasSecrets]
 HasTaskPolicy: !Not [!Equals [!Ref TaskPolicyArn, ""]]
 Public: !Equals [!Ref Internal, "false"]
 OwnEips: !Not [!Equals [!Ref EipAllocationIds, ""]]
 NewEips: !And [!Condition Public, !Not [!Condition OwnEips]]
 # Fn::Select fails past the end of a list, hence the padding, here and below.
 ThirdZone: !Not [!Equals [!Select [2, !Split [",", !Sub "${SubnetIds},"]], ""]]
 SecondCidr: !Not [!Equals [!Select [1, !Split [",", !Sub "${AllowedCidrs},"]], ""]]
 ThirdCidr: !Not [!Equals [!Select [2, !Split [",", !Sub "${AllowedCidrs},,"]], ""]]
 FourthCidr: !Not [!Equals [!Select [3, !Split [",", !Sub "${AllowedCidrs},,,"]], ""]]
 InEcr: !Not [!Equals [!Select [1, !Split [".dkr.ecr.", !Sub "${Image}.dkr.ecr."]], ""]]
 ThirdNewEip: !And [!Condition NewEips, !Condition ThirdZone]
 Https: !Or [!Condition Acm, !Condition Acme]
 Http: !Or [!Not [!Condition Acm], !Equals [!Ref KeepHttp, "true"]]
 # A VPC link on port 80 would hand a redirect on to a client that cannot follow it.
 Redirects: !Or [!Condition Acme, !And [!Condition Acm, !Condition Http, !Condition Public]]
 OpensAdmin: !Not [!Equals [!Ref AdminCidr, ""]]
 OpensBackends: !Not [!Equals [!Ref BackendSecurityGroupId, ""]]
 PrivateSubnets: !Not [!Equals [!Ref TaskSubnetIds, ""]]
 Fargate: !Equals [!Ref LaunchType, FARGATE]
 PublicTasks: !And [!Condition Fargate, !Condition Public, !Not [!Condition PrivateSubnets]]
 HasRecord: !Not [!Equals [!Ref RecordName, ""]]
 Notifies: !Not [!Equals [!Ref AlarmTopicArn, ""]]
 NotifiesOfOrders: !And [!Condition Acme, !Condition Notifies]

Resources:
 # These addresses stand in other people's firewalls, and a released one may never come back.
 Eip1:
  Type: AWS::EC2::EIP
  Condition: NewEips
  DeletionPolicy: RetainExceptOnCreate
  UpdateReplacePolicy: Retain
  Properties:
   Domain: vpc
   Tags: [{Key: Name, Value: !Sub "${Name}-1"}]

 Eip2:
  Type: AWS::EC2::EIP
  Condition: NewEips
  DeletionPolicy: RetainExceptOnCreate
  UpdateReplacePolicy: Retain
  Properties:
   Domain: vpc
   Tags: [{Key: Name, Value: !Sub "${Name}-2"}]

 Eip3:
  Type: AWS::EC2::EIP
  Condition: ThirdNewEip
  DeletionPolicy: RetainExceptOnCreate
  UpdateReplacePolicy: Retain
  Properties:
   Domain: vpc
   Tags: [{Key: Name, Value: !Sub "${Name}-3"}]

 LoadBalancer:
  Type: AWS::ElasticLoadBalancingV2::LoadBalancer
  #checkov:skip=CKV_AWS_91:An NLB logs only TLS connections. berthgate logs every request.
  Properties:
   Name: !Ref Name
   Type: network
   Scheme: !If [Public, internet-facing, internal]
   SecurityGroups: [!Ref NlbSecurityGroup]
   # A REST API's VPC link arrives by PrivateLink, from addresses that AWS does not publish.
   EnforceSecurityGroupInboundRulesOnPrivateLinkTraffic: !If [Public, "on", "off"]
   LoadBalancerAttributes: [{Key: load_balancing.cross_zone.enabled, Value: "true"}]
   SubnetMappings:
   - SubnetId: !Select [0, !Split [",", !Ref SubnetIds]]
     AllocationId: !If
     - NewEips
     - !GetAtt Eip1.AllocationId
     - !If [OwnEips, !Select [0, !Split [",", !Ref EipAllocationIds]], !Ref AWS::NoValue]
   - SubnetId: !Select [1, !Split [",", !Ref SubnetIds]]
     AllocationId: !If
     - NewEips
     - !GetAtt Eip2.AllocationId
     - !If [OwnEips, !Select [1, !Split [",", !Sub "${EipAllocationIds},missing"]], !Ref AWS::NoValue]
   - !If
    - ThirdZone
    - SubnetId: !Select [2, !Split [",", !Sub "${SubnetIds},"]]
      AllocationId: !If
      - ThirdNewEip
      - !GetAtt Eip3.AllocationId
      # Too few ids must fail, or this zone would get an address that is not yours.
      - !If [OwnEips, !Select [2, !Split [",", !Sub "${EipAllocationIds},missing,missing"]], !Ref AWS::NoValue]
    - !Ref AWS::NoValue

 # The NLB does not say whether it ended TLS, so each scheme has a port of its own.
 HttpTargets:
  Type: AWS::ElasticLoadBalancingV2::TargetGroup
  Condition: Http
  Properties:
   VpcId: !Ref VpcId
   TargetType: ip
   Protocol: TCP
   Port: 8080
   HealthCheckProtocol: HTTP
   HealthCheckPath: /healthz
   HealthCheckPort: !If [Acme, "8080", traffic-port]
   Matcher: {HttpCode: "200"}
   HealthCheckIntervalSeconds: 10
   HealthCheckTimeoutSeconds: 5
   HealthyThresholdCount: 2
   UnhealthyThresholdCount: 2
   TargetGroupAttributes:
   - {Key: proxy_protocol_v2.enabled, Value: "true"}
   # Preserving the client's address too would break calls from a replica to its own NLB.
   - {Key: preserve_client_ip.enabled, Value: "false"}
   # New connections can still arrive for a while after deregistration.
   - {Key: deregistration_delay.timeout_seconds, Value: "120"}
   - {Key: deregistration_delay.connection_termination.enabled, Value: "false"}
   # Otherwise two missed checks reset every connection that the replica holds.
   - {Key: target_health_state.unhealthy.connection_termination.enabled, Value: "false"}

 HttpsTargets:
  Type: AWS::ElasticLoadBalancingV2::TargetGroup
  Condition: Https
  Properties:
   VpcId: !Ref VpcId
   TargetType: ip
   Protocol: TCP
   Port: 8443
   # With ACME, the traffic port may speak TLS, and the plain one is always open.
   HealthCheckProtocol: HTTP
   HealthCheckPath: /healthz
   HealthCheckPort: !If [Acme, "8080", traffic-port]
   Matcher: {HttpCode: "200"}
   HealthCheckIntervalSeconds: 10
   HealthCheckTimeoutSeconds: 5
   HealthyThresholdCount: 2
   UnhealthyThresholdCount: 2
   TargetGroupAttributes:
   - {Key: proxy_protocol_v2.enabled, Value: "true"}
   - {Key: preserve_client_ip.enabled, Value: "false"}
   - {Key: deregistration_delay.timeout_seconds, Value: "120"}
   - {Key: deregistration_delay.connection_termination.enabled, Value: "false"}
   - {Key: target_health_state.unhealthy.connection_termination.enabled, Value: "false"}

 HttpListener:
  Type: AWS::ElasticLoadBalancingV2::Listener
  Condition: Http
  Properties:
   LoadBalancerArn: !Ref LoadBalancer
   Port: 80
   Protocol: TCP
   DefaultActions: [{Type: forward, TargetGroupArn: !Ref HttpTargets}]

 HttpsListener:
  Type: AWS::ElasticLoadBalancingV2::Listener
  Condition: Https
  #checkov:skip=CKV_AWS_2:The protocol is TLS, or TCP where berthgate terminates TLS, inside a !If.
  #checkov:skip=CKV_AWS_103:The policy needs TLS 1.2, inside a !If where checkov does not look.
  Properties:
   LoadBalancerArn: !Ref LoadBalancer
   Port: 443
   Protocol: !If [Acm, TLS, TCP]
   Certificates: !If [Acm, [{CertificateArn: !Ref CertificateArn}], !Ref AWS::NoValue]
   SslPolicy: !If [Acm, ELBSecurityPolicy-TLS13-1-2-Res-2021-06, !Ref AWS::NoValue]
   AlpnPolicy: !If [Acm, [HTTP2Preferred], !Ref AWS::NoValue]
   DefaultActions: [{Type: forward, TargetGroupArn: !Ref HttpsTargets}]

 Record:
  Type: AWS::Route53::RecordSet
  Condition: HasRecord
  Properties:
   HostedZoneId: !Ref ZoneId
   Name: !Ref RecordName
   Type: A
   AliasTarget:
    DNSName: !GetAtt LoadBalancer.DNSName
    HostedZoneId: !GetAtt LoadBalancer.CanonicalHostedZoneID
    EvaluateTargetHealth: false

 Clients:
  Type: AWS::EC2::PrefixList
  Properties:
   PrefixListName: !Sub ${Name}-clients
   AddressFamily: IPv4
   MaxEntries: 4
   Entries:
   - Cidr: !Select [0, !Split [",", !Ref AllowedCidrs]]
   - !If [SecondCidr, {Cidr: !Select [1, !Split [",", !Sub "${AllowedCidrs},"]]}, !Ref AWS::NoValue]
   - !If [ThirdCidr, {Cidr: !Select [2, !Split [",", !Sub "${AllowedCidrs},,"]]}, !Ref AWS::NoValue]
   - !If [FourthCidr, {Cidr: !Select [3, !Split [",", !Sub "${AllowedCidrs},,,"]]}, !Ref AWS::NoValue]

 NlbSecurityGroup:
  Type: AWS::EC2::SecurityGroup
  #checkov:skip=CKV_AWS_23:Each rule has a description, inside a !If where checkov does not look.
  Properties:
   GroupDescription: The NLB in front of berthgate
   VpcId: !Ref VpcId
   SecurityGroupIngress:
   - !If
    - Http
    - {Description: Clients, SourcePrefixListId: !Ref Clients, IpProtocol: tcp, FromPort: 80, ToPort: 80}
    - !Ref AWS::NoValue
   - !If
    - Https
    - {Description: Clients, SourcePrefixListId: !Ref Clients, IpProtocol: tcp, FromPort: 443, ToPort: 443}
    - !Ref AWS::NoValue

 TaskSecurityGroup:
  Type: AWS::EC2::SecurityGroup
  #checkov:skip=CKV_AWS_23:Each rule has a description, inside a !If where checkov does not look.
  Properties:
   GroupDescription: The replicas of berthgate
   VpcId: !Ref VpcId
   # berthgate believes the PROXY header of any peer, so nothing but the NLB may reach the data ports.
   SecurityGroupIngress:
   - !If
    - Http
    - Description: Traffic and health checks
      SourceSecurityGroupId: !Ref NlbSecurityGroup
      IpProtocol: tcp
      FromPort: 8080
      ToPort: 8080
    - !Ref AWS::NoValue
   - !If
    - Https
    - Description: Traffic and health checks
      SourceSecurityGroupId: !Ref NlbSecurityGroup
      IpProtocol: tcp
      FromPort: 8443
      ToPort: 8443
    - !Ref AWS::NoValue
   - !If
    - OpensAdmin
    - {Description: Metrics and dashboard, CidrIp: !Ref AdminCidr, IpProtocol: tcp, FromPort: 9090, ToPort: 9090}
    - !Ref AWS::NoValue
   # Backends and their ports are discovered at run time.
   SecurityGroupEgress:
   - Description: Backends, AWS, the image registry, CAs and identity providers
     CidrIp: 0.0.0.0/0
     IpProtocol: tcp
     FromPort: 1
     ToPort: 65535

 HttpToTasks:
  Type: AWS::EC2::SecurityGroupEgress
  Condition: Http
  Properties:
   Description: Traffic and health checks
   GroupId: !Ref NlbSecurityGroup
   DestinationSecurityGroupId: !Ref TaskSecurityGroup
   IpProtocol: tcp
   FromPort: 8080
   ToPort: 8080

 HttpsToTasks:
  Type: AWS::EC2::SecurityGroupEgress
  Condition: Https
  Properties:
   Description: Traffic and health checks
   GroupId: !Ref NlbSecurityGroup
   DestinationSecurityGroupId: !Ref TaskSecurityGroup
   IpProtocol: tcp
   FromPort: 8443
   ToPort: 8443

 BackendsFromTasks:
  Type: AWS::EC2::SecurityGroupIngress
  Condition: OpensBackends
  Properties:
   Description: berthgate
   GroupId: !Ref BackendSecurityGroupId
   SourceSecurityGroupId: !Ref TaskSecurityGroup
   IpProtocol: tcp
   FromPort: 1
   ToPort: 65535

 # In the group of the replicas, a rule that opened the previews would also open the data ports to a branch's code.
 PreviewSecurityGroup:
  Type: AWS::EC2::SecurityGroup
  Condition: Previews
  Properties:
   GroupDescription: The previews that berthgate launches
   VpcId: !Ref VpcId
   SecurityGroupIngress:
   - Description: berthgate
     SourceSecurityGroupId: !Ref TaskSecurityGroup
     IpProtocol: tcp
     FromPort: 1
     ToPort: 65535
   SecurityGroupEgress:
   - Description: AWS, the image registry and whatever a preview calls
     CidrIp: 0.0.0.0/0
     IpProtocol: tcp
     FromPort: 1
     ToPort: 65535

 PreviewsFromPreviews:
  Type: AWS::EC2::SecurityGroupIngress
  Condition: Previews
  Properties:
   Description: Other tasks of previews
   GroupId: !Ref PreviewSecurityGroup
   SourceSecurityGroupId: !Ref PreviewSecurityGroup
   IpProtocol: tcp
   FromPort: 1
   ToPort: 65535

 StateBucket:
  Type: AWS::S3::Bucket
  Condition: KeepsState
  # CloudFormation cannot delete a bucket that holds an object.
  DeletionPolicy: Retain
  UpdateReplacePolicy: Retain
  #checkov:skip=CKV_AWS_18:The bucket holds a few objects, which the replicas read again and again.
  #checkov:skip=CKV_AWS_21:Objects are rewritten often, and old versions would keep retired keys.
  Properties:
   PublicAccessBlockConfiguration:
    BlockPublicAcls: true
    BlockPublicPolicy: true
    IgnorePublicAcls: true
    RestrictPublicBuckets: true

 StateBucketPolicy:
  Type: AWS::S3::BucketPolicy
  Condition: KeepsState
  Properties:
   Bucket: !Ref StateBucket
   PolicyDocument:
    Version: "2012-10-17"
    Statement:
    - Sid: RequireTls
      Effect: Deny
      Principal: "*"
      Action: s3:*
      Resource: [!GetAtt StateBucket.Arn, !Sub "${StateBucket.Arn}/*"]
      Condition: {Bool: {"aws:SecureTransport": "false"}}

 EventTopic:
  Type: AWS::SNS::Topic
  Condition: Discovering
  #checkov:skip=CKV_AWS_26:EventBridge cannot publish under the key that AWS manages for SNS.
  Properties:
   TopicName: !Sub ${Name}-task-events

 EventTopicPolicy:
  Type: AWS::SNS::TopicPolicy
  Condition: Discovering
  Properties:
   Topics: [!Ref EventTopic]
   # EventBridge supports no Condition in a topic's policy.
   PolicyDocument:
    Version: "2012-10-17"
    Statement:
    - Effect: Allow
      Principal: {Service: events.amazonaws.com}
      Action: sns:Publish
      Resource: !Ref EventTopic

 EventRule:
  Type: AWS::Events::Rule
  Condition: Discovering
  Properties:
   Description: Tells berthgate of tasks that start and stop
   EventPattern: {source: [aws.ecs], detail-type: [ECS Task State Change]}
   Targets: [{Id: topic, Arn: !Ref EventTopic}]

 LogGroup:
  Type: AWS::Logs::LogGroup
  #checkov:skip=CKV_AWS_158:Logs are encrypted with a key of AWS, and hold no query, header or body.
  Properties:
   LogGroupName: !Sub /berthgate/${Name}
   RetentionInDays: !Ref LogRetentionDays

 ExecutionRole:
  Type: AWS::IAM::Role
  Properties:
   AssumeRolePolicyDocument:
    Version: "2012-10-17"
    Statement:
    - Effect: Allow
      Principal: {Service: ecs-tasks.amazonaws.com}
      Action: sts:AssumeRole
      Condition: {StringEquals: {"aws:SourceAccount": !Ref AWS::AccountId}}
   Policies:
   - PolicyName: start
     PolicyDocument:
      Version: "2012-10-17"
      Statement:
      - Sid: WriteLogs
        Effect: Allow
        Action: [logs:CreateLogStream, logs:PutLogEvents]
        Resource: [!GetAtt LogGroup.Arn]
      - !If
       - InEcr
       - {Sid: LogInToEcr, Effect: Allow, Action: [ecr:GetAuthorizationToken], Resource: ["*"]}
       - !Ref AWS::NoValue
      - !If
       - InEcr
       - Sid: PullImage
         Effect: Allow
         Action: [ecr:BatchCheckLayerAvailability, ecr:BatchGetImage, ecr:GetDownloadUrlForLayer]
         Resource:
         # The image is ACCOUNT.dkr.ecr.REGION.amazonaws.com/REPOSITORY, then :TAG or @DIGEST.
         - !Sub
          - arn:${AWS::Partition}:ecr:${Region}:${Account}:repository/${Repository}
          - Account: !Select [0, !Split [., !Ref Image]]
            Region: !Select [3, !Split [., !Sub "${Image}..."]]
            Repository: !Select
            - 0
            - !Split ["@", !Select [0, !Split [":", !Select [1, !Split [.com/, !Sub "${Image}:.com/"]]]]]
       - !Ref AWS::NoValue

 TaskRole:
  Type: AWS::IAM::Role
  Properties:
   AssumeRolePolicyDocument:
    Version: "2012-10-17"
    Statement:
    - Effect: Allow
      Principal: {Service: ecs-tasks.amazonaws.com}
      Action: sts:AssumeRole
      Condition: {StringEquals: {"aws:SourceAccount": !Ref AWS::AccountId}}
   ManagedPolicyArns: !If [HasTaskPolicy, [!Ref TaskPolicyArn], !Ref AWS::NoValue]

 # What `berthgate iam-policy` prints. IAM refuses an empty policy, and plain forwarding calls nothing.
 TaskPolicy:
  Type: AWS::IAM::Policy
  Condition: CallsAws
  Properties:
   PolicyName: berthgate
   Roles: [!Ref TaskRole]
   PolicyDocument:
    Version: "2012-10-17"
    Statement:
    - !If
     - WatchesNamespaces
     - Sid: ReadCloudMap
       Effect: Allow
       Action: [servicediscovery:DiscoverInstances, servicediscovery:GetServiceAttributes,
        servicediscovery:ListNamespaces, servicediscovery:ListServices, servicediscovery:ListTagsForResource]
       Resource: ["*"]
     - !Ref AWS::NoValue
    - !If
     - ReadsClusters
     - Sid: ReadClusters
       Effect: Allow
       Action: [ecs:DescribeContainerInstances, ecs:DescribeServiceDeployments, ecs:DescribeServices,
        ecs:DescribeTasks, ecs:ListServices, ecs:ListTasks]
       Resource: ["*"]
       # Instances in Cloud Map can lead to any cluster.
       Condition: !If
       - WatchesNamespaces
       - !Ref AWS::NoValue
       - ArnLike:
          ecs:cluster: !Split
          - ","
          - !Join
           - ","
           - - !If
               - Discovering
               - !Sub
                - arn:*:ecs:*:*:cluster/${Names}
                - Names: !If
                  - WatchesClusters
                  - !Join [",arn:*:ecs:*:*:cluster/", !Split [",", !Ref WatchClusters]]
                  - !Ref Cluster
               - !Ref AWS::NoValue
             - !If
              - Previews
              - !Sub
               - arn:*:ecs:*:*:cluster/${Where}
               - Where: !If [HasPreviewCluster, !Ref PreviewCluster, !Ref Cluster]
              - !Ref AWS::NoValue
     - !Ref AWS::NoValue
    - !If
     - ReadsClusters
     - Sid: FindTaskAddresses
       Effect: Allow
       Action: [ec2:DescribeInstances, ecs:DescribeTaskDefinition]
       Resource: ["*"]
     - !Ref AWS::NoValue
    - !If
     - Discovering
     - Sid: OwnEventQueues
       Effect: Allow
       Action: [sqs:CreateQueue, sqs:DeleteMessage, sqs:DeleteQueue, sqs:GetQueueAttributes, sqs:ListQueueTags,
        sqs:ReceiveMessage, sqs:SetQueueAttributes, sqs:TagQueue]
       # The names go on with a digest of the topic, which CloudFormation cannot compute.
       Resource: [!Sub "arn:${AWS::Partition}:sqs:${AWS::Region}:${AWS::AccountId}:berthgate-????????-*"]
     - !Ref AWS::NoValue
    - !If
     - Discovering
     - {Sid: FindOrphanedQueues, Effect: Allow, Action: [sqs:ListQueues], Resource: ["*"]}
     - !Ref AWS::NoValue
    - !If
     - Discovering
     - Sid: SubscribeToEvents
       Effect: Allow
       Action: [sns:Subscribe, sns:Unsubscribe]
       Resource: [!Ref EventTopic]
     - !Ref AWS::NoValue
    - !If
     - KeepsState
     - Sid: KeepState
       Effect: Allow
       Action: [s3:GetObject, s3:PutObject]
       Resource: [!Sub "${StateBucket.Arn}/berthgate/inventory.json"]
     - !Ref AWS::NoValue
    - !If
     - KeepsState
     - {Sid: SeeThatStateIsMissing, Effect: Allow, Action: [s3:ListBucket], Resource: [!GetAtt StateBucket.Arn]}
     - !Ref AWS::NoValue
    - !If
     - Acme
     - Sid: KeepCertificates
       Effect: Allow
       Action: [s3:GetObject, s3:PutObject]
       Resource: [!Sub "${StateBucket.Arn}/berthgate/acme/*", !Sub "${StateBucket.Arn}/berthgate/certs/*"]
     - !Ref AWS::NoValue
    - !If
     - NotifiesOfOrders
     - {Sid: NotifyOfOrders, Effect: Allow, Action: [sns:Publish], Resource: [!Ref AlarmTopicArn]}
     - !Ref AWS::NoValue
    - !If
     - ProvesByDns
     - Sid: AwaitChallenges
       Effect: Allow
       Action: [route53:GetChange]
       Resource: [!Sub "arn:${AWS::Partition}:route53:::change/*"]
     - !Ref AWS::NoValue
    - !If
     - ProvesByDns
     - Sid: PublishChallenges
       Effect: Allow
       Action: [route53:ChangeResourceRecordSets, route53:ListResourceRecordSets]
       Resource: [!Sub "arn:${AWS::Partition}:route53:::hostedzone/${ZoneId}"]
       Condition:
        ForAllValues:StringLike:
         route53:ChangeResourceRecordSetsNormalizedRecordNames: ["_acme-challenge.*"]
     - !Ref AWS::NoValue
    # Fn::Join takes only a literal between the items, so these lists of ARNs leave the region and account open.
    - !If
     - Discovering
     - Sid: !If [WakesAll, ScaleServices, ScaleTaggedServices]
       Effect: Allow
       Action: [ecs:UpdateService]
       Resource: !If
       - WatchesNamespaces
       - ["arn:*:ecs:*:*:service/*"]
       - !Split
        - ","
        - !Sub
         - arn:*:ecs:*:*:service/${Names}/*
         - Names: !If
           - WatchesClusters
           - !Join ["/*,arn:*:ecs:*:*:service/", !Split [",", !Ref WatchClusters]]
           - !Ref Cluster
       Condition: !If [WakesAll, !Ref AWS::NoValue, {"Null": {"aws:ResourceTag/berthgate.wake.idle": "false"}}]
     - !Ref AWS::NoValue
    - !If
     - RollsBack
     - Sid: RollBackDeployments
       Effect: Allow
       Action: [ecs:StopServiceDeployment]
       Resource: !Split
       - ","
       - !Sub
        - arn:*:ecs:*:*:service/${Services}/*,arn:*:ecs:*:*:service-deployment/${Deployments}/*/*
        - Services: !If
          - WatchesNamespaces
          - "*"
          - !If [WatchesClusters, !Join ["/*,arn:*:ecs:*:*:service/", !Split [",", !Ref WatchClusters]], !Ref Cluster]
          Deployments: !If
          - WatchesNamespaces
          - "*"
          - !If
           - WatchesClusters
           - !Join ["/*/*,arn:*:ecs:*:*:service-deployment/", !Split [",", !Ref WatchClusters]]
           - !Ref Cluster
     - !Ref AWS::NoValue
    - !If
     - Previews
     - Sid: LaunchPreviews
       Effect: Allow
       Action: [ecs:RunTask]
       Resource: !Split
       - ","
       - !Sub
        - arn:*:ecs:*:*:task-definition/${Names}:*
        - Names: !Join [":*,arn:*:ecs:*:*:task-definition/", !Split [",", !Ref PreviewTaskDefinitions]]
       Condition:
        ArnLike:
         ecs:cluster: !Sub
         - arn:*:ecs:*:*:cluster/${Where}
         - Where: !If [HasPreviewCluster, !Ref PreviewCluster, !Ref Cluster]
     - !Ref AWS::NoValue
    - !If
     - Discovering
     - Sid: ShareActivity
       Effect: Allow
       Action: [s3:GetObject, s3:PutObject]
       Resource: [!Sub "${StateBucket.Arn}/berthgate/wake.json"]
     - !Ref AWS::NoValue
    - !If
     - Previews
     - Sid: TagPreviews
       Effect: Allow
       Action: [ecs:TagResource]
       Resource:
       - !Sub
        - arn:${AWS::Partition}:ecs:${AWS::Region}:${AWS::AccountId}:task/${Where}/*
        - Where: !If [HasPreviewCluster, !Ref PreviewCluster, !Ref Cluster]
       Condition: {StringEquals: {"ecs:CreateAction": RunTask}}
     - !Ref AWS::NoValue
    # Narrower than `iam-policy`, which does not know the roles.
    - !If
     - Previews
     - Sid: PassPreviewRoles
       Effect: Allow
       Action: [iam:PassRole]
       Resource: !Split [",", !Ref PreviewRoleArns]
       Condition: {StringEquals: {"iam:PassedToService": ecs-tasks.amazonaws.com}}
     - !Ref AWS::NoValue
    - !If
     - Previews
     - Sid: StopPreviews
       Effect: Allow
       Action: [ecs:StopTask]
       Resource:
       - !Sub
        - arn:${AWS::Partition}:ecs:${AWS::Region}:${AWS::AccountId}:task/${Where}/*
        - Where: !If [HasPreviewCluster, !Ref PreviewCluster, !Ref Cluster]
       Condition: {StringEquals: {"aws:ResourceTag/ManagedBy": Mirage}}
     - !Ref AWS::NoValue
    - !If
     - Previews
     - Sid: CountVisits
       Effect: Allow
       Action: [cloudwatch:PutMetricData]
       Resource: ["*"]
       Condition: {StringEquals: {"cloudwatch:namespace": mirage-ecs}}
     - !Ref AWS::NoValue
    - !If
     - Previews
     - Sid: ReadVisitsAndLogs
       Effect: Allow
       Action: [cloudwatch:GetMetricData, logs:GetLogEvents]
       Resource: ["*"]
     - !Ref AWS::NoValue
    - !If
     - Links
     - Sid: KeepPreviewLinks
       Effect: Allow
       Action: [route53:ChangeResourceRecordSets, route53:GetHostedZone, route53:ListResourceRecordSets]
       Resource: [!Sub "arn:${AWS::Partition}:route53:::hostedzone/${PreviewZoneId}"]
     - !Ref AWS::NoValue
    - !If
     - OwnFile
     - Sid: ReadConfiguration
       Effect: Allow
       Action: [s3:GetObject]
       Resource:
       - !Sub
        - arn:${AWS::Partition}:s3:::${Object}
        - Object: !Select [1, !Split ["s3://", !Sub "${ConfigS3Uri}s3://"]]
     - !Ref AWS::NoValue
    # A secret's ARN loses its :json-key:version-stage:version-id. A partial one lacks six random characters.
    - !If
     - HasStickySecret
     - Sid: ReadStickySecret
       Effect: Allow
       Action: [!If [StickyInSsm, ssm:GetParameter, secretsmanager:GetSecretValue]]
       Resource: !If
       - StickyInSsm
       - [!Ref StickySecret]
       - !If
        - StickyByName
        - - !Sub
            - arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${Id}-??????
            - Id: !Select [1, !Split [":", !Sub "${StickySecret}:"]]
        - !Split
         - ","
         - !Sub
          - ${Owner}:secret:${Id},${Owner}:secret:${Id}-??????
          - Owner: !Select [0, !Split [":secret:", !Ref StickySecret]]
            Id: !Select [6, !Split [":", !Sub "${StickySecret}::::::"]]
     - !Ref AWS::NoValue
    - !If
     - HasAdminToken
     - Sid: ReadAdminToken
       Effect: Allow
       Action: [!If [AdminInSsm, ssm:GetParameter, secretsmanager:GetSecretValue]]
       Resource: !If
       - AdminInSsm
       - [!Ref AdminToken]
       - !If
        - AdminByName
        - - !Sub
            - arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${Id}-??????
            - Id: !Select [1, !Split [":", !Sub "${AdminToken}:"]]
        - !Split
         - ","
         - !Sub
          - ${Owner}:secret:${Id},${Owner}:secret:${Id}-??????
          - Owner: !Select [0, !Split [":secret:", !Ref AdminToken]]
            Id: !Select [6, !Split [":", !Sub "${AdminToken}::::::"]]
     - !Ref AWS::NoValue
    - !If
     - HasPreviewToken
     - Sid: ReadPreviewToken
       Effect: Allow
       Action: [!If [PreviewInSsm, ssm:GetParameter, secretsmanager:GetSecretValue]]
       Resource: !If
       - PreviewInSsm
       - [!Ref PreviewToken]
       - !If
        - PreviewByName
        - - !Sub
            - arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${Id}-??????
            - Id: !Select [1, !Split [":", !Sub "${PreviewToken}:"]]
        - !Split
         - ","
         - !Sub
          - ${Owner}:secret:${Id},${Owner}:secret:${Id}-??????
          - Owner: !Select [0, !Split [":secret:", !Ref PreviewToken]]
            Id: !Select [6, !Split [":", !Sub "${PreviewToken}::::::"]]
     - !Ref AWS::NoValue

 TaskDefinition:
  Type: AWS::ECS::TaskDefinition
  Properties:
   Family: !Ref Name
   RequiresCompatibilities: [!Ref LaunchType]
   NetworkMode: awsvpc
   Cpu: !Ref Cpu
   Memory: !Ref Memory
   ExecutionRoleArn: !GetAtt ExecutionRole.Arn
   TaskRoleArn: !GetAtt TaskRole.Arn
   RuntimePlatform: {OperatingSystemFamily: LINUX, CpuArchitecture: !Ref Architecture}
   Volumes: [{Name: scratch}]
   ContainerDefinitions:
   - Name: berthgate
     Image: !Ref Image
     Essential: true
     Command: [run]
     PortMappings: [{ContainerPort: 8080}, {ContainerPort: 8443}, {ContainerPort: 9090}]
     ReadonlyRootFilesystem: true
     # The image's TMPDIR, whose VOLUME gives this mount its owner.
     MountPoints: [{SourceVolume: scratch, ContainerPath: /scratch, ReadOnly: false}]
     LinuxParameters: {Capabilities: {Drop: [ALL]}}
     # max_connections follows from this limit, whose default differs between Fargate and EC2.
     Ulimits: [{Name: nofile, SoftLimit: 65535, HardLimit: 65535}]
     # The drain takes up to 25 s, and removing the event queue and flushing logs up to 4 s more.
     StopTimeout: 30
     HealthCheck:
      Command: [CMD, /usr/local/bin/berthgate, healthcheck]
      Interval: 10
      Timeout: 5
      Retries: 3
      StartPeriod: 30
     LogConfiguration:
      LogDriver: awslogs
      Options:
       awslogs-group: !Ref LogGroup
       awslogs-region: !Ref AWS::Region
       awslogs-stream-prefix: replica
       mode: non-blocking
     Environment:
     - !If
      - HasSource
      - !If [WatchesClusters, {Name: BERTHGATE_CLUSTER, Value: !Ref WatchClusters}, !Ref AWS::NoValue]
      - {Name: BERTHGATE_CLUSTER, Value: !Ref Cluster}
     - !If [WatchesNamespaces, {Name: BERTHGATE_NAMESPACE, Value: !Ref WatchNamespaces}, !Ref AWS::NoValue]
     - !If [Forwards, {Name: BERTHGATE_FORWARD, Value: !Ref Forward}, !Ref AWS::NoValue]
     # For a file in S3 to refer to.
     - !If [KeepsState, {Name: STATE_URL, Value: !Sub "s3://${StateBucket}/berthgate"}, !Ref AWS::NoValue]
     - !If [Discovering, {Name: EVENTS_TOPIC_ARN, Value: !Ref EventTopic}, !Ref AWS::NoValue]
     - !If
      - OwnFile
      - {Name: BERTHGATE_CONFIG, Value: !Ref ConfigS3Uri}
      - Name: BERTHGATE_CONFIG_YAML
        # Under a merge key, a key of ExtraConfig replaces the generated one instead of repeating it.
        Value: !Sub
        - |
          <<:
            listeners:
              - {address: "0.0.0.0:8080", proxy_protocol: true, scheme: http${Redirect}}
              - {address: "0.0.0.0:8443", proxy_protocol: true, scheme: https${Tls}}
            ${State}
            ${Discovery}
            ${Certificates}
            ${Sticky}
            ${Admin}
            ${Wake}
            ${Previews}
            ${Logins}
          ${ExtraConfig}
        - Redirect: !If [Redirects, ", redirect_to_https: true", ""]
          Tls: !If [Acme, ", tls: true", ""]
          State: !If [KeepsState, !Sub 'state: "s3://${StateBucket}/berthgate"', ""]
          Discovery: !If
          - Discovering
          - !Sub
           - 'discovery: {interval: ${DiscoveryInterval}, events: {topic_arn: "${EventTopic}"}${Hosts}}'
           - Hosts: !If
             - LimitsHosts
             - !Sub
              - ', allowed_hosts: ["${Quoted}"]'
              - Quoted: !Join ['", "', !Split [",", !Ref AllowedHosts]]
             - ""
          - ""
          Certificates: !If
          - Acme
          - !Sub
           - 'acme: {domains: ["${Quoted}"], ${Challenge}${Email}${Notify}}'
           - Quoted: !Join ['", "', !Split [",", !Ref AcmeDomains]]
             Challenge: !If [ProvesByDns, !Sub 'zone_id: "${ZoneId}"', "challenge: http-01"]
             Email: !If [HasAcmeEmail, !Sub ', email: "${AcmeEmail}"', ""]
             Notify: !If [Notifies, !Sub ', notify: "${AlarmTopicArn}"', ""]
          - ""
          # `ssm:` goes before any ARN, since an older image would take a bare one for the secret.
          Sticky: !If
          - HasStickySecret
          - !Sub ['sticky_secret: "${Prefix}${StickySecret}"', {Prefix: !If [StickyByName, "", "ssm:"]}]
          - ""
          Admin: !If
          - HasAdminToken
          - !Sub ['admin: {token: "${Prefix}${AdminToken}"}', {Prefix: !If [AdminByName, "", "ssm:"]}]
          - ""
          Wake: !If [WakesAll, !Sub "defaults: {wake: {idle: ${WakeIdle}}}", ""]
          Previews: !If
          - Previews
          - !Sub
           - >-
             previews: {<<: [${Own}, {domain: "${PreviewDomain}", cluster: "${Where}",
             task_definitions: ["${Families}"], launch: {launch_type: ${Kind}, subnets: [${Subnets}],
             security_groups: [${PreviewSecurityGroup}], assign_public_ip: ${Public}}${Auth}${Zone}}]}
           - Own: !If [HasPreviewConfig, !Ref PreviewConfig, "{}"]
             Where: !If [HasPreviewCluster, !Ref PreviewCluster, !Ref Cluster]
             Families: !Join ['", "', !Split [",", !Ref PreviewTaskDefinitions]]
             Kind: !If [Fargate, fargate, ec2]
             Subnets: !If [PrivateSubnets, !Ref TaskSubnetIds, !Ref SubnetIds]
             Public: !If [PublicTasks, "true", "false"]
             Auth: !If [HasPreviewToken, ", auth: {api: previews-api, page: previews-page}", ""]
             Zone: !If [Links, !Sub ', links: {zone_id: "${PreviewZoneId}"}', ""]
          - ""
          Logins: !If
          - HasPreviewToken
          - !Sub
           - >-
             auth: {previews-api: {token: {header: x-mirage-token, value: "${Prefix}${PreviewToken}"}},
             previews-page: {basic: {user: previews, password: "${Prefix}${PreviewToken}"}}}
           - Prefix: !If [PreviewByName, "", "ssm:"]
          - ""

 Service:
  Type: AWS::ECS::Service
  # DependsOn cannot name a resource that a condition may leave out, but a reference orders them just as well.
  Metadata:
   StartsAfter:
   - !If [Http, !Ref HttpListener, ""]
   - !If [Http, !Ref HttpToTasks, ""]
   - !If [Https, !Ref HttpsListener, ""]
   - !If [Https, !Ref HttpsToTasks, ""]
   - !If [CallsAws, !Ref TaskPolicy, ""]
  Properties:
   # With a DesiredCount, each update would undo auto scaling. The scalable target sets the minimum.
   ServiceName: !Ref Name
   Cluster: !Ref Cluster
   TaskDefinition: !Ref TaskDefinition
   LaunchType: !Ref LaunchType
   PropagateTags: SERVICE
   HealthCheckGracePeriodSeconds: 60
   AvailabilityZoneRebalancing: ENABLED
   DeploymentConfiguration:
    MinimumHealthyPercent: 100
    MaximumPercent: 200
    DeploymentCircuitBreaker: {Enable: true, Rollback: true}
   NetworkConfiguration:
    AwsvpcConfiguration:
     Subnets: !Split [",", !If [PrivateSubnets, !Ref TaskSubnetIds, !Ref SubnetIds]]
     SecurityGroups: [!Ref TaskSecurityGroup]
     # In a public subnet, this is a replica's only way to AWS and the registry. EC2 tasks cannot have one.
     AssignPublicIp: !If [PublicTasks, ENABLED, DISABLED]
   LoadBalancers:
   - !If [Http, {TargetGroupArn: !Ref HttpTargets, ContainerName: berthgate, ContainerPort: 8080}, !Ref AWS::NoValue]
   - !If [Https, {TargetGroupArn: !Ref HttpsTargets, ContainerName: berthgate, ContainerPort: 8443}, !Ref AWS::NoValue]
   # Fargate spreads over zones by itself, and refuses a strategy.
   PlacementStrategies: !If
   - Fargate
   - !Ref AWS::NoValue
   - [{Type: spread, Field: "attribute:ecs.availability-zone"}, {Type: spread, Field: instanceId}]

 ScalableTarget:
  Type: AWS::ApplicationAutoScaling::ScalableTarget
  Properties:
   ServiceNamespace: ecs
   ScalableDimension: ecs:service:DesiredCount
   ResourceId: !Sub service/${Cluster}/${Service.Name}
   MinCapacity: !Ref MinReplicas
   MaxCapacity: !Ref MaxReplicas

 ScalingPolicy:
  Type: AWS::ApplicationAutoScaling::ScalingPolicy
  Properties:
   PolicyName: !Sub ${Name}-cpu
   PolicyType: TargetTrackingScaling
   ScalingTargetId: !Ref ScalableTarget
   TargetTrackingScalingPolicyConfiguration:
    # At half load, one of two replicas can take over from the other.
    TargetValue: 50
    ScaleOutCooldown: 60
    ScaleInCooldown: 600
    PredefinedMetricSpecification: {PredefinedMetricType: ECSServiceAverageCPUUtilization}

 ReplicasAlarm:
  Type: AWS::CloudWatch::Alarm
  DependsOn: ScalableTarget
  Properties:
   AlarmName: !Sub ${Name}-replicas
   AlarmDescription: Fewer replicas than the minimum pass the health check of the NLB.
   Namespace: AWS/NetworkELB
   MetricName: HealthyHostCount
   Dimensions:
   - {Name: LoadBalancer, Value: !GetAtt LoadBalancer.LoadBalancerFullName}
   - Name: TargetGroup
     Value: !If [Https, !GetAtt HttpsTargets.TargetGroupFullName, !GetAtt HttpTargets.TargetGroupFullName]
   Statistic: Minimum
   Period: 60
   EvaluationPeriods: 5
   ComparisonOperator: LessThanThreshold
   Threshold: !Ref MinReplicas
   # With no target registered, the NLB reports nothing.
   TreatMissingData: breaching
   AlarmActions: !If [Notifies, [!Ref AlarmTopicArn], []]
   OKActions: !If [Notifies, [!Ref AlarmTopicArn], []]

 CpuAlarm:
  Type: AWS::CloudWatch::Alarm
  Properties:
   AlarmName: !Sub ${Name}-cpu
   AlarmDescription: The replicas are close to their cpu limit.
   Namespace: AWS/ECS
   MetricName: CPUUtilization
   Dimensions: [{Name: ClusterName, Value: !Ref Cluster}, {Name: ServiceName, Value: !GetAtt Service.Name}]
   Statistic: Average
   Period: 60
   EvaluationPeriods: 10
   ComparisonOperator: GreaterThanThreshold
   Threshold: 85
   TreatMissingData: notBreaching
   AlarmActions: !If [Notifies, [!Ref AlarmTopicArn], []]
   OKActions: !If [Notifies, [!Ref AlarmTopicArn], []]

 MemoryAlarm:
  Type: AWS::CloudWatch::Alarm
  Properties:
   AlarmName: !Sub ${Name}-memory
   AlarmDescription: The replicas are close to their memory limit.
   Namespace: AWS/ECS
   MetricName: MemoryUtilization
   Dimensions: [{Name: ClusterName, Value: !Ref Cluster}, {Name: ServiceName, Value: !GetAtt Service.Name}]
   Statistic: Average
   Period: 60
   EvaluationPeriods: 10
   ComparisonOperator: GreaterThanThreshold
   Threshold: 85
   TreatMissingData: notBreaching
   AlarmActions: !If [Notifies, [!Ref AlarmTopicArn], []]
   OKActions: !If [Notifies, [!Ref AlarmTopicArn], []]

 # An NLB sees no statuses, so they are counted from the access log.
 GatewayErrors:
  Type: AWS::Logs::MetricFilter
  Properties:
   LogGroupName: !Ref LogGroup
   FilterPattern: "{ $.status >= 502 && $.status <= 504 }"
   MetricTransformations: [{MetricNamespace: !Sub "berthgate/${Name}", MetricName: GatewayErrors, MetricValue: "1"}]

 GatewayErrorsAlarm:
  Type: AWS::CloudWatch::Alarm
  Properties:
   AlarmName: !Sub ${Name}-gateway-errors
   AlarmDescription: Requests keep ending in 502, 503 or 504. The error field of the access log says why.
   Namespace: !Sub berthgate/${Name}
   MetricName: GatewayErrors
   Statistic: Sum
   Period: 60
   EvaluationPeriods: 5
   ComparisonOperator: GreaterThanThreshold
   Threshold: 10
   TreatMissingData: notBreaching
   AlarmActions: !If [Notifies, [!Ref AlarmTopicArn], []]
   OKActions: !If [Notifies, [!Ref AlarmTopicArn], []]

Outputs:
 # CloudFormation cannot look up the address of an Elastic IP that it did not create.
 StaticIps:
  Description: The addresses to give to the owner of a firewall.
  Condition: NewEips
  Value: !If [ThirdNewEip, !Sub "${Eip1},${Eip2},${Eip3}", !Sub "${Eip1},${Eip2}"]
 EipAllocationIds:
  Description: The ids by which a later deployment can take over the addresses.
  Condition: NewEips
  Value: !If
  - ThirdNewEip
  - !Sub ${Eip1.AllocationId},${Eip2.AllocationId},${Eip3.AllocationId}
  - !Sub ${Eip1.AllocationId},${Eip2.AllocationId}
 DnsName:
  Description: The name of the NLB.
  Value: !GetAtt LoadBalancer.DNSName
 NlbArn:
  Description: The target for an API Gateway VPC link.
  Value: !Ref LoadBalancer
 TaskSecurityGroupId:
  Description: The group that your services must let in.
  Value: !Ref TaskSecurityGroup
 PreviewSecurityGroupId:
  Description: The group that the databases and services of previews must let in.
  Condition: Previews
  Value: !Ref PreviewSecurityGroup
 TaskRoleName:
  Description: The role with which berthgate calls AWS.
  Value: !Ref TaskRole
 StateUrl:
  Description: Where the inventory and the certificates are kept.
  Condition: KeepsState
  Value: !Sub s3://${StateBucket}/berthgate
 LogGroupName:
  Description: Where the access log and the diagnostics go.
  Value: !Ref LogGroup
