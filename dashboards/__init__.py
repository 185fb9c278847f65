"""Grafana's dashboards and Prometheus's rules. `generate` writes the former."""
