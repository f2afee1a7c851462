"""A large ECS cluster, and the replicas of berthgate that watch it."""
