global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboards select by this name.
  - job_name: gibbs-monitor
    authorization:
      credentials_file: /run/secrets/read-token
    # A list, not DNS: a stopped container leaves DNS, and would vanish instead of being reported down.
    file_sd_configs:
      - files: [targets.yml]
