"""The methods that a point estimate and a posterior share, in one class for each job."""
