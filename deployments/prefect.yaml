# Prefect deployments for a process work pool named liftsift. docs/scheduling.md says how to run them.
# Before you deploy, set LIFTSIFT_HOME to the folder that holds specs/ and readouts/. It must be the same on every worker.
name: liftsift

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $LIFTSIFT_HOME }}"

deployments:
  - name: readout
    description: Analyse one experiment. Give the `spec` parameter when you start a run.
    entrypoint: liftsift.flows.readout.readout_flow
    parameters: {out: readouts}
    work_pool: {name: liftsift}

  - name: sweep
    description: Analyse every experiment in specs/ that has started and not finished.
    entrypoint: liftsift.flows.sweep.sweep_flow
    parameters: {folder: specs, out: readouts}
    schedules:
      - {cron: "0 6 * * *", timezone: UTC}
    work_pool: {name: liftsift}

  - name: portfolio
    description: Rank the finished experiments, and choose which to ship.
    entrypoint: liftsift.flows.portfolio.portfolio_flow
    parameters: {source: readouts, out: readouts}
    schedules:
      - {cron: "0 8 * * 1", timezone: UTC}
    work_pool: {name: liftsift}
