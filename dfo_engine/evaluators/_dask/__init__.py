"""The parts of the dask back end. Each of these modules but `inspection` imports dask.

Left to itself, dask runs a crashing task four times, blames its neighbours, cannot stop a task
and spends milliseconds on each. So `backend` chooses the worker for every point, `membership` keeps
track of the workers, and `host` hands the points to supervised children there, unless `inspection`
finds that the objective needs the worker itself.
"""
