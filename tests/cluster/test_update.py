import numpy as np

import dvq
from tests.cluster.processes import write_job


def test_a_job_on_real_workers_updates_as_one_thread_does(dask, quantizer, tmp_path):
    rows = np.load(quantizer.step["data"])
    rows[-500:] += 5
    np.save(data := tmp_path / "new.npy", rows)
    quantizer.model.save(old := tmp_path / "old.zarr")
    step = {"data": data, "update": old, "k": 9}
    job = write_job(tmp_path / "job.toml", {"command": "train", "output": tmp_path / "new.zarr"} | step)
    dvq.run(job, scheduler=dask.address)
    model = dvq.load(tmp_path / "new.zarr")
    assert model.fingerprint == dvq.train(**step, workers=1).fingerprint
    assert set(model.encode(rows[-500:])) == {8}
