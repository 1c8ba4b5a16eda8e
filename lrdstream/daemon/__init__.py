"""The engine as a service: config, API, access, metrics, dashboard and systemd."""
