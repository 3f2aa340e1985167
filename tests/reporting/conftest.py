import pytest
from reporting.made import rendered
from studies import write_study

FUNCTIONS = """
def draw(rng, n):
    return rng.normal(1, 1, n)

def student(data):
    if data[0] > 2.3:
        raise ValueError("<script>alert(1)</script> too large")
    return {"estimate": data.mean(), "se": data.std(ddof=1) / len(data) ** 0.5, "df": len(data) - 1}

def extremes(data):
    return {"estimate": np.median(data), "low": np.sort(data)[1], "high": data.max()}

def point(data):
    return data.mean()
"""
STUDY = r"""
title: Awkward 50% & <b>_x$
aims: To see <i>whether</i> labels stay text.
replicates: 200
grid:
  kind: ['50% & <b>_x$', 'a|b', '=1+1', 'f(1, 2) σ {x} #^^M \b']
  n: [10, 5]
generate: f.py:draw
truth: 1
methods: {student: f.py:student, _extremes: f.py:extremes, point: f.py:point}
summaries: [bias, coverage]
tables:
  ../x: {rows: [kind, n], columns: [summary, method], caption: 'A <b>caption</b> of 100%'}
figures:
  ../x: {x: n, y: bias, panels: kind}
  zip: {kind: zip, where: {kind: a|b, n: 5}}
published: published.csv
shard: {scenarios: 8}
"""
PUBLISHED = """source,kind,n,method,summary,published,replicates
Table <1>,a|b,10,point,bias,0.00,200
Table <1>,a|b,5,point,bias,0.90,200
"""


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """A study with awkward labels, failures and an audit, and its results."""
    folder = tmp_path_factory.mktemp("awkward")
    (folder / "published.csv").write_text(PUBLISHED)
    return rendered(write_study(folder, STUDY, FUNCTIONS, "awk_ward"))
