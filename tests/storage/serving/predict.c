/* Prints a SavedModel's two outputs with no Python, by the loader that TensorFlow Serving uses.
 *
 * Usage: predict FOLDER INPUT_OP OUTPUT_OP ROWS COLUMNS < numbers
 */
#include <stdio.h>
#include <stdlib.h>

#include "tensorflow/c/c_api.h"

static void require(int condition, const char *message) {
  if (!condition) {
    fprintf(stderr, "%s\n", message);
    exit(1);
  }
}

int main(int argc, char **argv) {
  require(argc == 6, "usage: predict FOLDER INPUT_OP OUTPUT_OP ROWS COLUMNS");
  TF_Status *status = TF_NewStatus();
  TF_Graph *graph = TF_NewGraph();
  const char *tag = "serve";
  TF_Session *session = TF_LoadSessionFromSavedModel(TF_NewSessionOptions(), NULL, argv[1], &tag,
                                                     1, graph, NULL, status);
  require(TF_GetCode(status) == TF_OK, TF_Message(status));

  TF_Output input = {TF_GraphOperationByName(graph, argv[2]), 0};
  TF_Operation *call = TF_GraphOperationByName(graph, argv[3]);
  TF_Output outputs[2] = {{call, 0}, {call, 1}};
  require(input.oper && call, "the graph has no such operation");

  int64_t shape[2] = {atoll(argv[4]), atoll(argv[5])};
  TF_Tensor *x = TF_AllocateTensor(TF_DOUBLE, shape, 2, shape[0] * shape[1] * sizeof(double));
  double *numbers = TF_TensorData(x);
  for (int64_t i = 0; i < shape[0] * shape[1]; i++) {
    require(scanf("%lf", numbers + i) == 1, "too few numbers on standard input");
  }

  TF_Tensor *y[2];
  TF_SessionRun(session, NULL, &input, &x, 1, outputs, y, 2, NULL, 0, NULL, status);
  require(TF_GetCode(status) == TF_OK, TF_Message(status));
  for (int k = 0; k < 2; k++) {
    numbers = TF_TensorData(y[k]);
    for (int64_t i = 0; i < TF_TensorElementCount(y[k]); i++) {
      printf("%.17g\n", numbers[i]);
    }
  }
  TF_CloseSession(session, status);
  return 0;
}
