"""What every package stands on: argument checks, tracked arrays, errors, threads and jobs."""
