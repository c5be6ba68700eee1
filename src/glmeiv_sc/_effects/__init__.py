"""The default estimator: its plain statement, its kernels, and the depth that it measures."""
