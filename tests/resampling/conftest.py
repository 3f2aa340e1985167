import subprocess

import pytest


@pytest.fixture(scope="session")
def r_data(tmp_path_factory):
    """A folder of data sets from R's packages."""
    code = """suppressMessages(library(survey)); data(api); data(PetersenCL, package="sandwich")
    design <- as.svrepdesign(svydesign(~dnum, weights=~pw, data=apiclus1))
    tables <- list(mtcars=mtcars, petersen=PetersenCL, birthwt=MASS::birthwt, apiclus1=apiclus1, apistrat=apistrat,
      apiclus1_repweights=cbind(apiclus1, setNames(data.frame(weights(design, "analysis")), paste0("rw", 1:15))))
    for (name in names(tables)) write.csv(tables[[name]], paste0(name, ".csv"))"""
    folder = tmp_path_factory.mktemp("r_data")
    subprocess.run(["Rscript", "-e", code], cwd=folder, check=True)
    return folder
