"""From logs to models, disturbance sets and their risk."""
