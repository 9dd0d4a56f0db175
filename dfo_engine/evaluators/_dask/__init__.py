"""The parts of the dask back end. Each of these modules but `survey` imports dask.

Left to itself, dask runs a crashing task four times, blames its neighbours, cannot stop a task
and spends milliseconds on each. So `crew` chooses the worker for every point, `fleet` keeps
track of the workers, and `host` hands the points to supervised children there, unless `survey`
finds that the objective needs the worker itself.
"""
