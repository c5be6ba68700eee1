# Add your site's names, for example: default-resources: {slurm_partition: short, slurm_account: mylab}
executor: slurm
jobs: 50
# A job that is cancelled or runs out of time is sent again, and resumes from its checkpoint.
retries: 2
keep-going: true
rerun-incomplete: true
latency-wait: 60
