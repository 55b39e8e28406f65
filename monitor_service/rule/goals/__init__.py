"""What an ensemble is asked. A goal is the features that it sums, and the tests that it applies to them."""
