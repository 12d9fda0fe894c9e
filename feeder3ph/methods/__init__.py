"""Ways to a good point and a first bound. Each is a module with `run(job)`, which `study.options.METHODS` names."""
