# Define build_tools as a folder with Cython and setuptools, where the system's are too old.

%global python /usr/bin/python3
%global abi %(%{python} -c 'import sysconfig; print(sysconfig.get_python_version())')
%{!?python3_sitearch: %global python3_sitearch /usr/lib64/python%{abi}/site-packages}
# Binaries built with NumPy 1 do not load with NumPy 2.
%global next_numpy %(%{python} -c 'import numpy; print(int(numpy.__version__.split(".")[0]) + 1)')
# Debug information doubles the build time.
%global debug_package %{nil}
%global _build_id_links none

Name:           python-pybayes
Version:        1.0.0
Release:        1%{?dist}
Summary:        Recursive Bayesian estimation for Python
License:        BSD-3-Clause
Source0:        pybayes-%{version}.tar.gz

BuildRequires:  gcc
BuildRequires:  python3-devel >= 3.10
BuildRequires:  python3-numpy >= 1.24
BuildRequires:  python3-pip
BuildRequires:  python3-scipy >= 1.10
%if %{undefined build_tools}
BuildRequires:  python3-Cython >= 3.1
BuildRequires:  python3-setuptools >= 77
%endif

%global about %{expand:
Kalman, particle and marginalized particle filters, and structural time series
models, on a light framework of probability densities.

This is the compiled build. It has the declarations that Cython code needs.}

%description %{about}

%package -n python3-pybayes
Summary:        %{summary}
Requires:       python(abi) = %{abi}
Requires:       (python3dist(numpy) >= 1.24 with python3dist(numpy) < %{next_numpy})
Requires:       python3dist(scipy) >= 1.10
Requires:       python3dist(joblib) >= 1.2

%description -n python3-pybayes %{about}

%prep
%setup -q -n pybayes-%{version}

%build
PYBAYES_USE_CYTHON=yes PYTHONPATH="%{?build_tools}" %{python} -m pip wheel --verbose \
    --no-build-isolation --no-deps --no-index --wheel-dir build/wheel .

%install
%{python} -m zipfile --extract build/wheel/*.whl "%{buildroot}%{python3_sitearch}"
# rpm strips only executable files, and looks only at those for the libraries they need.
find "%{buildroot}" -name '*.so' -exec chmod 755 {} +

%files -n python3-pybayes
%license LICENSE
%doc README.md
%{python3_sitearch}/pybayes/
%{python3_sitearch}/pybayes-%{version}.dist-info/

%changelog
* Sun Dec 20 2026 The PyBayes developers - 1.0.0-1
- First release.
