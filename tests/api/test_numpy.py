"""Each call on variables, evaluated at random numbers, against the same call on those numbers."""

import inspect
import itertools
import re
import warnings
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import polyrelax
from polyrelax import Expression, Model, ModelError
from polyrelax.api.modelling import dispatch

# a and b are variables, and c numbers, all of one shape. v is a vector of 3 variables, and s a single one.
# A|B tries both, and each ? is each of the axes.
CALLS = """
a +|-|*|/ b|c|v|s|2.5
c|2.5|c.tolist() +|-|*|/ a
a ** 0|1|2|3|-1|-2|2.0|0.5|1.5|np.arange(3)
a|c @ b|b.T|v
a|v @ c|c.T
-a|+a|abs(a-1.5)|a.T|a.real|a.imag|a.conj()|a.conjugate()|a[::-1]|a[...,[2,0]]|a[c.real>1.5]|a[None,1]
sparse.csr_array(c)|sparse.coo_matrix(c) @ v
v @ sparse.csc_array(c.T)
np.add|np.subtract|np.multiply|np.divide|np.maximum|np.minimum|np.hypot|np.matmul ( a|c , b|v )
np.negative|np.positive|np.absolute|np.fabs|np.conjugate|np.square|np.reciprocal ( a-1.5 )
np.sqrt(a)|np.power(a,3)|np.power(a,[1,2,3])|np.real(a)|np.imag(a)|np.real(val=a)|np.imag(val=a)
np.sum|np.prod|np.mean|np.max|np.min|np.amax|np.amin ( a)|a,?)|a,axis=?)|a=a,axis=(0,-1))|a,(),out=None)
np.sum|np.prod|np.mean ( a,?,None,None,True)|a,keepdims=True)
np.max|np.min ( a,?,None,True)|a,keepdims=True)
a.sum|a.prod|a.mean|a.max|a.min ( )|?)|axis=?,keepdims=True)|(1,0))|0,None)
np.cumsum|np.cumprod ( a)|a,?)|a,axis=?)
a.cumsum|a.cumprod ( )|?)|axis=?)
np.diff(a )|,0)|,2)|,5)|,-1)|,n=2)|,1,?)|,2,axis=?)|,1,0,s,1.5)|,prepend=b)|,axis=0,append=c)|,0,append=c)
np.trace(a|np.diagonal(a )|,1)|,-1,1,0)|,offset=1)|,axis1=?,axis2=?)
a.trace(|a.diagonal( )|1)|-1,1,0)|offset=1)|axis1=-1,axis2=0)
np.linalg.trace|np.linalg.diagonal (a)|(a,offset=1)
np.clip(a,|a.clip( 1.2,1.7)|None,b)|c,None)|1.7,1.2)
np.clip(a,a_min=1.2,a_max=b)|np.clip(c,a,1.8)|a.clip(min=1.5)|a.clip(max=b)
np.dot|np.vdot|np.inner|np.outer|np.kron|np.cross ( a,b|a,c|c,a|a,b.T|v,a|a,s|2,a )
np.linalg.outer|np.linalg.cross ( a,b|c,a|v,a )
np.dot|np.outer|np.kron|np.cross|np.tensordot (b=b,a=a)
a.dot( b|c.T|v|2 )
np.cross(a,b, ?)|0,0)|-1,-1,?)|axis=?)|axisa=0,axisc=0)|axisb=0)
np.linalg.cross(a,b,axis=?)
np.tensordot(a, b|c.T )|,0)|,1)|,axes=(0,0))|,([0,-1],[-1,0]))|,axes=([0,1],[0,1]))
np.linalg.norm(a-1.5 )|,None)|,1)|,2)|,3)|,1.5)|,np.inf)|,-np.inf)|,'fro')|,keepdims=True)|,ord=1)
np.linalg.norm(a-1.5, None|1|2|np.inf , ?)|axis=?,keepdims=True)
np.linalg.norm(a-1.5, None|1|-1|np.inf|'fro' , (0,1))|(-1,0),True)
np.linalg.norm(a)|abs(a)|2*abs(a) ** 2|4|-2
np.concatenate|np.stack ( [a,c,b] )|,?)|,axis=?)|,axis=None)
np.hstack|np.vstack|np.dstack|np.column_stack|np.block ( [a,c,b]|[s,1,s]|[v,a] )
np.block( a|[[a,c],[c,b]]|[[[a],[c]]]|[[s,0],[1,s]]|[[a],[v]]|(a,b) )
np.append( a,b|a,c|c,a|a,s )|,?)|,axis=0)
np.delete|np.take|np.repeat|np.roll (a, 1|[0,1] )|,?)|,axis=0)
a.take|a.repeat ( 1)|1,?)|1,axis=0)
np.take(a,[7,-9],?,None,'wrap')|np.take(a,7,mode='clip')
np.tile(a, 2|(2,1)|reps=(1,2,1) )
np.flip|np.squeeze|np.expand_dims ( a|a[:1] )|,?)|,axis=0)
a[:1].squeeze( )|0)|axis=?)
np.reshape(a,|a.reshape( -1|(3,-1)|(4,5) )|,order='F')
a.reshape(3,-1)|np.reshape(a,(-1,3),'F')
np.ravel(a,|a.ravel(|a.T.flatten( )|'F')|order='F')
np.transpose(a,|a.transpose( )|(1,0))|(1,2,0))|None)
a.transpose(2,0,1)|np.transpose(a,axes=(0,2,1))|a.swapaxes(0,?)
np.swapaxes|np.moveaxis (a,0,?)
np.swapaxes(a,axis1=0,axis2=-1)|np.moveaxis(a,source=0,destination=-1)
np.broadcast_to(a,(2,3,3))|np.broadcast_to(v,shape=a.shape)
np.diag|np.triu|np.tril (a )|,1)|,k=-1)
np.shape(a)|np.ndim(a)|np.size(a)|np.size(a,?)|np.size(a,axis=0)|a.shape|a.ndim|a.size|len(a)
np.einsum( 'i'|'i->'|'ii'|'ii->i'|'ji'|'bA'|'ijk->kj'|'ijj'|'iji->ij'|'...i->...'|'i...' ,a)
np.einsum( 'i...i'|'i->j'|'i->ii'|'...i->i' ,a)
np.einsum( 'i,i'|'i,j'|'ij,kj'|'ij,ij->j'|'ij,jk->' , a,b|a,c|c,a|a[:1],b )
np.einsum( 'ijk,ijl->ilk'|'...i,...i'|'i...,...->...i' , a,b|a,c|c,a|a[:1],b )
np.einsum( 'i,...i,...i'|'j,ij,kj->ki'|'i,ij,kl->l'|'k,ijk,ijk' ,v,c,a )|,optimize=True)
np.einsum(',...',s,a)|np.einsum('...,',a,2)|np.einsum(a,[...,0],v,[0])|np.einsum(a,[30,1],c,[2,1],[2,30])
np.einsum(a,[27,1])|np.einsum('\\x20i...\\x20->\\x20...',a)
polyrelax.maximum(a,b,c)|polyrelax.minimum(1.5,a)|polyrelax.sqrt(a)|polyrelax.norm(a)|polyrelax.norm(a,axis=?)
"""
LINES = CALLS.strip().splitlines()
# NumPy has these, and a model has no meaning for them: orders and roots of complex numbers, singular values.
ONLY_REAL = re.compile(r"max|min|clip|sqrt|\*\* [01]\.5")
REFUSALS = re.compile(r"no norm of the order [23]|vectors of 3 entries")


def calls_of(line):
    for words in itertools.product(*(word.split("|") for word in line.split())):
        call = " ".join(words)
        for axes in itertools.product(("0", "1", "2", "-1"), repeat=call.count("?")):
            yield call.replace("?", "{}").format(*axes)


@cache
def operands(shape, kind):
    """The variables, their values, and the values by name."""
    generator, model = np.random.default_rng(len(shape)), Model()

    def drawn(size):
        real, imaginary = generator.uniform(1, 2, (2, *size)).round(3)
        return real + 1j * (imaginary - 1.5).round(3) if kind == "complex" else real

    shapes = {"a": shape, "b": shape, "v": (3,), "s": ()}
    numbers = {name: drawn(size) for name, size in shapes.items()}
    point = {
        name + (f"[{','.join(map(str, key))}]" if key else ""): array[key]
        for name, array in numbers.items()
        for key in np.ndindex(array.shape)
    }
    shared = {"np": np, "sparse": sparse, "polyrelax": polyrelax, "c": drawn(shape)}
    variables = {name: model.var(name, size, kind=kind) for name, size in shapes.items()}
    return shared | variables, shared | numbers, point


def agrees(call, shape, kind):
    """Whether both gave a value. It fails if only one did, or if the values differ."""
    variables, numbers, point = operands(shape, kind)
    operations = variables["a"].space.operations
    operations.__init__(operations.budget)
    variables["a"].space.roots.__init__(operations)
    try:
        with warnings.catch_warnings(action="ignore"):
            expected = eval(call, numbers)
    except (ValueError, TypeError, IndexError):
        expected = None
    try:
        built = eval(call, variables)
    except (ModelError, IndexError, TypeError, ValueError) as error:
        is_meant = (kind == "complex" and ONLY_REAL.search(call)) or REFUSALS.search(str(error))
        assert expected is None or (is_meant and isinstance(error, ModelError)), (call, shape, error)
        return False
    assert expected is not None, (call, shape)
    value = built.evaluate(point) if isinstance(built, Expression) else built
    assert np.shape(value) == np.shape(expected), (call, shape)
    assert np.allclose(value, expected, rtol=1e-10, atol=1e-10), (call, shape)
    return True


@pytest.mark.parametrize("line", LINES, ids=range(len(LINES)))
@pytest.mark.parametrize(
    ("kind", "shapes"),
    [
        ("real", [(3,), (2, 3), (2, 3, 3)]),
        ("complex", [(3,), (3, 3)]),
        pytest.param("real", [(3, 3), (3, 2, 3), (1, 3), (3, 1, 3)], marks=pytest.mark.slow),
        pytest.param("complex", [(2, 3), (2, 3, 3), (3, 2, 3)], marks=pytest.mark.slow),
    ],
)
def test_calls_agree_with_numpy(line, kind, shapes):
    compared = sum(agrees(call, shape, kind) for call in calls_of(line) for shape in shapes)
    assert compared or (kind == "complex" and ONLY_REAL.search(line))


def test_every_supported_function_and_method_is_among_the_calls():
    names = set(re.findall(r"np\.[\w.]+", CALLS))
    tried = {id(eval(name)) for name in names}
    comparisons = {np.less_equal, np.greater_equal, np.equal}
    supported = {*dispatch.COMPUTING, *dispatch.MOVING, *dispatch.UFUNCS} - comparisons
    assert not [function.__name__ for function in supported if id(function) not in tried]
    methods = {name for name in dir(Expression) if name[0] != "_" and hasattr(np.ndarray, name)}
    assert not methods - set(re.findall(r"(?<!np)\.(\w+)", CALLS))


@pytest.mark.parametrize(
    "function", sorted([*dispatch.COMPUTING, *dispatch.MOVING], key=dispatch._name), ids=lambda f: f.__name__
)
def test_arguments_for_numbers_are_refused(function):
    x = Model().var("x", (3, 3))
    parameters = inspect.signature(dispatch._PARAMETERS.get(function, function)).parameters
    count = sum(p.default is p.empty and p.kind is not p.VAR_KEYWORD for p in parameters.values())
    arguments = [[x, x] if "stack" in function.__name__ or function is np.concatenate else x]
    arguments += [x if function in dispatch.COMPUTING else 1] * (count - 1)
    options = {"out": np.zeros(3), "dtype": int, "initial": 1, "where": False, "casting": "no", "order": "K"}
    for name, value in options.items():
        with pytest.raises(ModelError if name in parameters else (ModelError, TypeError), match=name):
            function(*arguments, **{name: value})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("x.sum(0, float)", "dtype"),
        ("np.sum(x, 0, True)", "dtype"),
        ("np.max(x, 0, np.zeros(3))", "out"),
        ("x.max(0, None, False, 5)", "initial"),
        ("np.concatenate([x, x], 0, np.zeros((6, 3)))", "out"),
        ("x.flatten('A')", "order"),
        ("x.sum(axes=0)", "axes"),
        ("np.add(x, 1, where=False)", "where"),
        ("np.matmul(x, x, axes=[(1, 0)] * 3)", "axes"),
        ("np.add(x, 1, np.zeros((3, 3)))", "in place"),
        ("np.multiply.outer(x, x)", "numpy.multiply.outer"),
        ("np.einsum('ij', x, dtype=int)", "dtype"),
        ("np.einsum('ij,jk', x, x[:2])", "do not fit"),
        ("np.linalg.norm(x, 2)", "no norm"),
        ("np.linalg.norm(x[0], 0)", "no norm"),
        ("np.linalg.det(x)", "numpy.linalg.det"),
        ("np.delete(np.arange(3), x[0, 0])", "cannot hold variables"),
        ("x + np.ma.masked_less(np.eye(3), 1)", "masked"),
        ("np.imag(np.array(1j * x))", "np.stack"),
    ],
)
def test_what_is_not_honoured_is_refused(call, words):
    with pytest.raises(ModelError, match=words):
        eval(call, {"np": np, "x": Model().var("x", (3, 3))})


@pytest.mark.parametrize(("function", "sides"), [(np.less_equal, "lower"), (np.greater_equal, "upper")])
def test_comparisons_keep_their_direction(function, sides):
    model = Model()
    model.add([function(np.array([1, 2]), x := model.var("x", 2)), np.equal(3, x[0])])
    *rows, equation = model.problem.constraints
    assert [getattr(row, sides) for row in rows] == [1, 2] and not any(row.is_equality for row in rows)
    assert equation.lower == equation.upper == 3


@pytest.mark.parametrize(
    "call",
    ["e.sum(0)", "e.prod(0)", "e.T @ e", "e @ x", "np.ones((2, 0)) @ e", "e.cumsum(0)", "np.diff(e.T)"],
)
def test_empty_arrays(call):
    model, numbers = Model(), {"e": np.zeros((0, 3)), "x": np.ones(3)}
    variables = {name: model.var(name, array.shape) for name, array in numbers.items()}
    assert np.array_equal(eval(call, {"np": np} | variables).evaluate({}), eval(call, {"np": np} | numbers))
