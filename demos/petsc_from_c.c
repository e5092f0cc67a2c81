/* A PETSc program that knows nothing of optpc, and gets its preconditioner through options.
 *
 *   export PETSC_DIR=$(python -m petsc --prefix)
 *   mpicc demos/petsc_from_c.c -o from_c -I$PETSC_DIR/include -L$PETSC_DIR/lib \
 *         -Wl,-rpath,$PETSC_DIR/lib -lpetsc
 *   mpiexec -n 2 ./from_c -python -pc_type python -pc_python_type optpc.petsc.OptimalPC -ksp_view
 *
 * It solves -u'' + 100 u = f with quadratic finite elements on a graded mesh of n cells.
 */
#include <petscksp.h>

int main(int argc, char **argv) {
    const PetscScalar stiffness[9] = {7, -8, 1, -8, 16, -8, 1, -8, 7};
    const PetscScalar mass[9] = {4, 2, -1, 2, 16, 2, -1, 2, 4};
    PetscInt cells = 50, first, last, iterations;
    PetscReal residual, size;
    Mat A;
    Vec x, b, r;
    KSP ksp;

    PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
    PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &cells, NULL));
    PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, 2 * cells + 1,
                           2 * cells + 1, 5, NULL, 5, NULL, &A));
    PetscCall(MatGetOwnershipRange(A, &first, &last));
    for (PetscInt cell = first / 2; 2 * cell + 1 < last; cell++) {
        const PetscInt nodes[3] = {2 * cell, 2 * cell + 1, 2 * cell + 2};
        const PetscReal width = (2.0 * cell + 1) / cells / cells;
        PetscScalar element[9];
        for (int k = 0; k < 9; k++)
            element[k] = stiffness[k] / (3 * width) + 100 * mass[k] * width / 30;
        PetscCall(MatSetValues(A, 3, nodes, 3, nodes, element, ADD_VALUES));
    }
    PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
    PetscCall(MatCreateVecs(A, &x, &b));
    PetscCall(VecDuplicate(b, &r));
    PetscCall(VecSet(b, 1));

    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSetType(ksp, KSPCG));
    PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
    PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(KSPSolve(ksp, b, x));

    PetscCall(KSPGetIterationNumber(ksp, &iterations));
    PetscCall(MatResidual(A, b, x, r));
    PetscCall(VecNorm(r, NORM_2, &residual));
    PetscCall(VecNorm(b, NORM_2, &size));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " iterations, true residual %.1e\n",
                          iterations, (double)(residual / size)));

    PetscCall(KSPDestroy(&ksp));
    PetscCall(VecDestroy(&r));
    PetscCall(VecDestroy(&b));
    PetscCall(VecDestroy(&x));
    PetscCall(MatDestroy(&A));
    PetscCall(PetscFinalize());
    return 0;
}
