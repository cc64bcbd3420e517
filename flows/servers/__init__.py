"""The Prefect servers that dmfm starts or connects to, and the processes that it runs beside them."""
