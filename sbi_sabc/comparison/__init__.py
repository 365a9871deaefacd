"""What users call to judge a posterior: `compare`, the metrics, and sbi's methods."""
