# rfireplay run INPUT --out RUN --cluster cluster.yaml
version: 1
kind: slurm            # or pbs
jobs: 4
cores: 16              # for each job; there is one worker for each core
memory: 80GiB          # for each job: a quarter more than --dry-run says, as dask pauses at 80%
walltime: "04:00:00"   # a job that ends early is replaced

# The network on which compute nodes reach the node that runs rfireplay. Anyone on it can then run code
# as you through dask, so name a private one. Without this, everything listens on 127.0.0.1 only.
# interface: ib0

# queue: compute
# account: my-project
# log_directory: logs
# job_extra_directives: ["--constraint=avx2"]
# job_script_prologue: ["module load python"]
