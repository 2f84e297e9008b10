"""What is done to a job, with or without a broker: recording it, starting it, certifying and labelling it."""
