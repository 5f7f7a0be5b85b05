"""The Python interface: it joins the pipeline to a cluster, and results to the accessor."""
