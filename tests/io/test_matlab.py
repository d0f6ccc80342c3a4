"""The evaluator, against results worked out from MATLAB's documented rules."""

import re
from math import inf, pi

import numpy as np
import pytest

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.matlab.interpreter import interpret

SETUP = "a = [1 2 3; 4 5 6]; v = [10 20 30]; c = v'; k = 2;\n"


def result(code):
    return interpret(SETUP + code, "test.m").variables["x"]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("1 -2", [1, -2]),
        ("1 - 2", [-1]),
        ("1-2", [-1]),
        ("1- 2", [-1]),
        ("1 +2", [1, 2]),
        ("1 + 2", [3]),
        ("1 - -2", [3]),
        ("1 --2", [1, 2]),
        ("1, - 2", [1, -2]),
        ("- 1 - 2", [-3]),
        ("1 -k", [1, -2]),
        ("k (1)", [2, 1]),
        ("v(1) (2 -1)", [10, 1]),
        ("v(end -1)", [20]),
        ("k' k'", [2, 2]),
        ("k *3 k/ 4", [6, 0.5]),
        ("1 ~0", [1, 1]),
        ("1 ~= 0", [1]),
        ("1 .5 5. 1.e1 1E+1 1d2 2D-1", [1, 0.5, 5, 10, 10, 100, 0.2]),
        ("1e-1-1", [-0.9]),
        ("2.*3 2.^3 1./4", [6, 8, 0.25]),
        ("1 ... 5; ] it's\n 2", [1, 2]),
        ("1...\n-2", [1, -2]),
        ("1 - ...\n 2", [-1]),
        ("1 ...\n - 2", [-1]),
        ("1, 2,", [1, 2]),
        ("Inf -inf", [inf, -inf]),
        ("1:3 7", [1, 2, 3, 7]),
        ("1 : 2", [1, 2]),
        ("[] 1 [2 3]", [1, 2, 3]),
    ],
)
@pytest.mark.parametrize("ending", ["", ";", "\n", "; % 9 9; ...\n", " # 9 ]\n"])
def test_a_row_reads_alike_however_it_ends(row, expected, ending):
    # The ending decides whether the row is read in one step or token by token.
    assert result(f"x = [{row}{ending}];").data.tolist() == [expected]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2^3^2", 64),
        ("2^-1*4", 2),
        ("8/2/2", 2),
        ("1-2-3", -4),
        ("2+3*4", 14),
        ("~1+1", 1),
        ("1|0&0", 1),
        ("3>2>1", 0),
        ("true+true", 2),
        ("-true", -1),
        ("0 && unknown", 0),
        ("1 || unknown", 1),
        ("1 != 2", 1),
        ("1/0", inf),
        ("1:2+1", [[1, 2, 3]]),
        ("5:-2:0", [[5, 3, 1]]),
        ("0:0.1:0.3", [[0, 0.1, 0.2, 0.3]]),
        ("size(3:2)", [[1, 0]]),
        ("a'", [[1, 4], [2, 5], [3, 6]]),
        ("a.'*[1;1]", [[5], [7], [9]]),
        ("a.*v", [[10, 40, 90], [40, 100, 180]]),
        ("[a; v]", [[1, 2, 3], [4, 5, 6], [10, 20, 30]]),
        ("[a [7; 8]]", [[1, 2, 3, 7], [4, 5, 6, 8]]),
        ("a(2)", 4),
        ("a(end)", 6),
        ("a(end, end-1)", 5),
        ("a(min(end, 9), v(end)/30)", 4),
        ("a(:)'", [[1, 4, 2, 5, 3, 6]]),
        ("a([2 1], [3 1])", [[6, 4], [3, 1]]),
        ("a([1 2; 3 4])", [[1, 4], [2, 5]]),
        ("a(a > 2)", [[4], [5], [3], [6]]),
        ("a(a(:, 1) == 4, :)", [[4, 5, 6]]),
        ("v([1; 3])", [[10, 30]]),
        ("c([1 3])", [[10], [30]]),
        ("v([true false true])", [[10, 30]]),
        ("v(+[true true])", [[10, 10]]),
        ("find(a > 4)", [[4], [6]]),
        ("find(v > 10)", [[2, 3]]),
        ("find(v > 10, 1)", 2),
        ("sum(a)", [[5, 7, 9]]),
        ("sum(a, 2)", [[6], [15]]),
        ("sum(v) + sum([])", 60),
        ("max(a)", [[4, 5, 6]]),
        ("min(a, [], 2)", [[1], [4]]),
        ("max([NaN 1], 0)", [[0, 1]]),
        ("[any(v > 20) all(v > 20)]", [[1, 0]]),
        ("[size(a) size(a, 2) numel(a) length(a) isempty(a)]", [[2, 3, 3, 6, 3, 0]]),
        ("round([0.5 1.5 2.5 -0.5 0.4])", [[1, 2, 3, -1, 0]]),
        ("[mod(-1, 3) rem(-1, 3) mod(5, 0) mod(0.3, 0.1) fix(-1.5)]", [[2, -1, 5, 0, -1]]),
        ("[sin(acos(0.8)) cosd(90) tand(45) atan2(1, 0) sqrt(9)]", [[0.6, 0, 1, pi / 2, 3]]),
        ("[zeros(1, 2) ones(size(k)) Inf(1, 1)]", [[0, 0, 1, inf]]),
        ("repmat([1 2], 2, 1)", [[1, 2], [1, 2]]),
        ("ismember(v, [30 10])", [[1, 0, 1]]),
        ("strcmp({'a'; 'b'}, 'b')", [[0], [1]]),
    ],
)
def test_expressions(expression, expected):
    found = result(f"x = {expression};").data.astype(float)
    np.testing.assert_allclose(found, np.atleast_2d(expected), rtol=1e-14)
    assert found.shape == np.atleast_2d(expected).shape


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = a; x(:, 2) = 0", [[1, 0, 3], [4, 0, 6]]),
        ("x = a; x(:, 2) = [8 9]", [[1, 8, 3], [4, 9, 6]]),
        ("x = a; x(1, :) = c", [[10, 20, 30], [4, 5, 6]]),
        ("x = a; x(:, [1 2]) = x(:, [2 1])", [[2, 1, 3], [5, 4, 6]]),
        ("x = a; x(:) = 1:6", [[1, 3, 5], [2, 4, 6]]),
        ("x = a; x(x > 2) = [7 8 9 0]", [[1, 2, 9], [7, 8, 0]]),
        ("x = a; x(find(v > 99), 1) = 0", [[1, 2, 3], [4, 5, 6]]),
        ("x = a; x(end+1, :) = v", [[1, 2, 3], [4, 5, 6], [10, 20, 30]]),
        ("x = a; x(1, 5) = 9", [[1, 2, 3, 0, 9], [4, 5, 6, 0, 0]]),
        ("x = a; x(1, :) = []", [[4, 5, 6]]),
        ("x = a; x(:, [1 end]) = []", [[2], [5]]),
        ("x = v; x(1, 2) = []", [[10, 30]]),
        ("x = a; x(x(:, 1) > 9, :) = []", [[1, 2, 3], [4, 5, 6]]),
        ("x = c; x(2) = []; x(end+1) = 1", [[10], [30], [1]]),
        ("x = v; x([1 1]) = [7 8]", [[8, 20, 30]]),
        ("x(3) = 1", [[0, 0, 1]]),
        ("x = []; x(end+1, :) = v; x(2, :) = 1", [[10, 20, 30], [1, 1, 1]]),
        ("x = v > 10; x(1) = 0.5", [[0.5, 1, 1]]),
        ("x = v; v(1) = 0", [[10, 20, 30]]),
        ("x = +v'; v(1) = 0", [[10], [20], [30]]),
        ("s.t = v; r = s; r.t(1) = 0; x = s.t", [[10, 20, 30]]),
        ("s = {v}; y = s{1}; y(1) = 0; v(2) = 0; x = s{1}", [[10, 20, 30]]),
        ("x = v; x(2) *= 1 + 1", [[10, 40, 30]]),
        ("[~, x] = size(a)", [[3]]),
        ("[p, q, r, s, t x] = idx_bus()", [[2]]),
        ("define_constants; x = [PD PMAX ANGMIN NCOST]", [[3, 9, 12, 4]]),
        ("d = idx_dcline; x = d.LOSS1", [[17]]),
        ("pi = 3; e = 2; x = [pi e\n]", [[3, 2]]),
        ("if k > 2, x = 1; elseif k > 1, x = 2; else, x = 3; end", [[2]]),
        ("if v > 10\n x = 1\n else\n x = 2\n endif", [[2]]),
        ("if 0 disp(1) else x = 2 end", [[2]]),
        ("x = 1; if [], x = 2; end", [[1]]),
        ("x = 1; if 0, unknown(1); end", [[1]]),
        ("x = 1; if k, if v(end), return; end, end, x = 2;", [[1]]),
        ("x = 1;\n%{\n%{\nx = 2;\n%}\nx = 3;\n%}\n", [[1]]),
        ("x = 1;\n%{ only a line comment\nx = 2;\n%}\n", [[2]]),
        ("x = 1;\n #{\nx = 2;\n #}\n", [[1]]),
        ("s = 'it''s 5% ...'; x = 1; t = \"# ]\";", [[1]]),
        ("x = k'; y = 'x = 5';", [[2]]),
        ("x = 1; disp(x), fprintf('%d\\n', x); format long\nx", [[1]]),
    ],
)
def test_statements(code, expected):
    assert result(code).data.tolist() == expected


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("for i = 1:2, a(i) = 0; end", "`for`"),
        ("while 1, end", "`while`"),
        ("global a", "`global`"),
        ("eval('a = 1')", "eval"),
        ("disp(evalc('a = 1'))", "could change"),
        ("load other.mat", "load"),
        ("other_script", "other_script"),
        ("x = loadcase('case9')", "loadcase"),
        ("inf = 5; x = [inf;]", "inf cannot be"),
        ("k++", "could change"),
        ("x = @sin", "@"),
        ("x = 1 + 2i", "unexpected"),
        ("x = sqrt(-1)", "not a real"),
        ("x = (-8)^(1/3)", "complex"),
        ("x = 2^-1^2", "parentheses"),
        ("x = a / a", "`./`"),
        ("x = a^2", "`.^`"),
        ("x = a * a", "sizes"),
        ("x = a + [1 2]", "sizes"),
        ("x = a(0, 1)", "subscript 0"),
        ("x = a(1.5)", "subscript 1.5"),
        ("x = a(3, 1)", "outside"),
        ("x = a(1, 1, 1)", "two subscripts"),
        ("x = 'a' + 1", "text"),
        ("x = [1 'a']", "text"),
        ("x = [1,,2;]", "unexpected"),
        ("x = [1.2.3;]", "unexpected"),
        ("x = [1 2; 3;]", "entries"),
        ("x = [1 2)", "no opening"),
        ("x = 'open", "quote"),
        ("x = \u22121", "MINUS SIGN"),
        ("x =\u00a01", "NO-BREAK SPACE"),
        ("a(:, 1) = v", "does not fit"),
        ("a(:, :) = a'", "does not fit"),
        ("a(1, 1) = []", "whole rows"),
        ("y = []; a(1, :) = y", "does not fit"),
        ("a(9) = 1", "outside"),
        ("s(2).a = 1", "arrays of structs"),
        ("k.a = 1", "no fields"),
        ("clear k; x = k", "k is neither"),
        ("[x, y] = max(v)", "2 results"),
        ("if NaN, end", "NaN"),
        ("if 1\nx = 1;", "cut off"),
        ("%{\nx = 1;", "never closed"),
        ("x = pi;\nfunction y = pi\ny = 3;", "function of this file"),
    ],
)
def test_anything_else_is_refused_with_its_line(code, cause):
    with pytest.raises(CaseError, match=f"^test.m, line 2: .*{re.escape(cause)}"):
        result(code)
