"""The `vpp` command. Each command imports its implementation only when it runs."""
