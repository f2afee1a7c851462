"""What every scenario needs: child processes, cores, certificates and readings from /proc."""
