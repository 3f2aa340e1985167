import numpy as np

import leaveout as lo


def draw(rng, n):
    return rng.normal(1, 1, n)


def student(data):
    return {"estimate": data.mean(), "se": data.std(ddof=1) / np.sqrt(len(data)), "df": len(data) - 1}


study = lo.Study(
    "from_python",
    replicates=20,
    grid={"n": [8, 12]},
    generate=draw,
    truth=1,
    methods={"student": student},
    summaries=["bias", "coverage"],
)

if __name__ == "__main__":
    study.run(cores=1)
