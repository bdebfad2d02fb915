"""Dense kernels: tall QR, pivoted QR and strong rank-revealing QR."""
